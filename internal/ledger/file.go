package ledger

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/terrace-cache/terrace/internal/seal"
	"github.com/terrace-cache/terrace/internal/vfs"
)

// The ledger is one file. Numbers are little-endian.
//
//	0      the root
//	4096   the root again
//	8192   frames, up to the root's length; what follows was never confirmed
//
//	root    "TERRLEDG" | version 2 | ^version 2 | notes 4 | counter 8 | ID 16 | salt 8 |
//	        key 8 | length 8 | reserved 8 | XXH3 of all that 8
//	frame   size 4 | XXH3 of the sealed bytes, seeded by salt + offset 8 | sealed bytes
//
// A frame unseals to a type and a payload: first a snapshot, then the entries that were
// remembered at the snapshot, then those added since. Roots are not sealed.
//
// A commit writes frames and syncs, then writes both roots and syncs again. The second sync
// is what tells a torn write, which lies past the length, from damage to the last confirmed
// record, which lies before it. With two roots, one survives a tear or a flipped bit.
const (
	fileName      = "purges.ledger"
	nextFileName  = fileName + ".next"
	fileMagic     = "TERRLEDG"
	formatVersion = 1

	rootSize        = 80
	secondRootAt    = 4096
	framesAt        = 8192
	frameHeaderSize = 12
	// frameTarget is the size at which a frame of entries is closed.
	frameTarget = 256 << 10
)

// The types of frame.
const (
	snapshotFrame = 'S'
	keptFrame     = 'K'
	addedFrame    = 'A'
)

// errNewerFormat is the cause of Open's refusal of a file that a later release wrote.
var errNewerFormat = errors.New("written by a newer version of Terrace")

// mixedKeys marks a file that was appended to under another key, and so is due to be rewritten under any.
const mixedKeys = ^uint64(0)

type root struct {
	notes   Notes
	counter uint64
	id      [16]byte
	salt    uint64
	// key is the key that sealed the frames, zero for none, or mixedKeys.
	key    uint64
	length uint64
	// reserved is the last position that may have been used.
	reserved uint64
}

func (r root) encode() []byte {
	b := binary.LittleEndian.AppendUint16([]byte(fileMagic), formatVersion)
	b = binary.LittleEndian.AppendUint16(b, ^uint16(formatVersion))
	b = binary.LittleEndian.AppendUint32(b, uint32(r.notes))
	b = append(binary.LittleEndian.AppendUint64(b, r.counter), r.id[:]...)
	for _, n := range [...]uint64{r.salt, r.key, r.length, r.reserved} {
		b = binary.LittleEndian.AppendUint64(b, n)
	}
	return binary.LittleEndian.AppendUint64(b, xxh3.Hash(b))
}

func decodeRoot(b []byte) (root, error) {
	number := func(at int) uint64 { return binary.LittleEndian.Uint64(b[at:]) }
	// The complement tells a later version, whose checksum we cannot know, from damage.
	version := binary.LittleEndian.Uint16(b[8:])
	intact := string(b[:8]) == fileMagic && version == ^binary.LittleEndian.Uint16(b[10:])
	if intact && version > formatVersion {
		return root{}, fmt.Errorf("%w (format %d; this one reads %d)", errNewerFormat, version, formatVersion)
	}
	if !intact || number(72) != xxh3.Hash(b[:72]) {
		return root{}, errors.New("its header is damaged")
	}
	return root{
		notes: Notes(b[12]), counter: number(16), id: [16]byte(b[24:]),
		salt: number(40), key: number(48), length: number(56), reserved: number(64),
	}, nil
}

// file is an open ledger file, used under the ledger's commit lock.
type file struct {
	vfs.File
	ring *seal.Ring
	// root is the last one written, but for its length, which is that of the synced frames.
	root root
	// snapshotEnd is the offset after the first frame.
	snapshotEnd uint64
	// sound means that root is durable, and named that the file's name is.
	sound, named bool
}

func (f *file) readRoot() error {
	var failure error
	found := false
	for _, at := range [...]int64{0, secondRootAt} {
		b := make([]byte, rootSize)
		if _, err := f.ReadAt(b, at); err != nil && !errors.Is(err, io.EOF) {
			failure = err
			continue
		}
		switch r, err := decodeRoot(b); {
		case errors.Is(err, errNewerFormat):
			return err
		case err != nil:
			failure = err
		case !found || r.counter > f.root.counter:
			f.root, found = r, true
		}
	}
	if found {
		return nil
	}
	return failure
}

func (f *file) writeRoot() error {
	f.root.counter++
	b, encoded := make([]byte, secondRootAt+rootSize), f.root.encode()
	copy(b, encoded)
	copy(b[secondRootAt:], encoded)
	if _, err := f.WriteAt(b, 0); err != nil {
		return err
	}
	return f.Sync()
}

func (f *file) context(offset uint64) []byte {
	return binary.LittleEndian.AppendUint64([]byte(fileMagic), f.root.salt+offset)
}

// writeFrame returns the offset after the frame.
func (f *file) writeFrame(offset uint64, kind byte, payload []byte) (uint64, error) {
	b := make([]byte, frameHeaderSize, frameHeaderSize+seal.Overhead+1+len(payload))
	b = f.ring.Seal(b, f.context(offset), []byte{kind}, payload)
	binary.LittleEndian.PutUint32(b, uint32(len(b)-frameHeaderSize))
	binary.LittleEndian.PutUint64(b[4:], xxh3.HashSeed(b[frameHeaderSize:], f.root.salt+offset))
	_, err := f.WriteAt(b, int64(offset))
	return offset + uint64(len(b)), err
}

// readFrames visits every frame up to the root's length. The payload is only lent.
func (f *file) readFrames(visit func(kind byte, payload []byte) error) error {
	size, err := f.Size()
	if err != nil {
		return err
	}
	if f.root.length > uint64(size) || f.root.length <= framesAt {
		return fmt.Errorf("it has %d of its %d bytes", size, f.root.length)
	}
	r := newFrameReader(f)
	for r.offset < f.root.length {
		at := r.offset
		plain, err := r.next()
		if err == nil {
			err = visit(plain[0], plain[1:])
		}
		if err != nil {
			return fmt.Errorf("at byte %d: %w", at, err)
		}
		if at == framesAt {
			f.snapshotEnd = r.offset
		}
	}
	return nil
}

type frameReader struct {
	file   *file
	from   *bufio.Reader
	offset uint64
	buffer []byte
}

func newFrameReader(f *file) *frameReader {
	frames := io.NewSectionReader(f, framesAt, int64(f.root.length-framesAt))
	return &frameReader{file: f, from: bufio.NewReaderSize(frames, 64<<10), offset: framesAt}
}

var errBadFrame = errors.New("a checksum does not match")

// next returns a frame's type and payload, unsealed.
func (r *frameReader) next() ([]byte, error) {
	var header [frameHeaderSize]byte
	if _, err := io.ReadFull(r.from, header[:]); err != nil {
		return nil, err
	}
	at, size := r.offset, int(binary.LittleEndian.Uint32(header[:]))
	if r.offset += frameHeaderSize + uint64(size); r.offset > r.file.root.length {
		return nil, errBadFrame
	}
	r.buffer = slices.Grow(r.buffer[:0], size)[:size]
	if _, err := io.ReadFull(r.from, r.buffer); err != nil {
		return nil, err
	}
	if binary.LittleEndian.Uint64(header[4:]) != xxh3.HashSeed(r.buffer, r.file.root.salt+at) {
		return nil, errBadFrame
	}
	// Plain frames are those from before encryption was turned on. The next Sync seals them.
	plain, err := r.file.ring.Open(r.buffer, r.file.context(at))
	if err != nil && !errors.Is(err, seal.ErrPlain) {
		return nil, err
	}
	if len(plain) == 0 {
		return nil, errBadFrame
	}
	return plain, nil
}
