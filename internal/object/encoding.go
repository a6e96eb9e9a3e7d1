package object

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"
	"unsafe"

	"github.com/terrace-cache/terrace/internal/header"
)

// The encoding, with integers in little-endian order:
//
//	offset  size  field
//	0       1     version, 1
//	1       3     Kind, Flags, Priority
//	4       2     Status
//	6       16    ID
//	22      7×8   Size, Fetched, Born, Expires, Lifetime, StaleWhileRevalidate, StaleIfError
//	78      9×4   the lengths of Key, Host, Target, Tags, FoldedTags, Vary, Head, Hidden, Trailer
//	114     …     those texts, then the body unless the object is Chunked
//
// It has no checksum and no stamp: each tier adds its own.
const (
	version   = 1
	numbersAt = 22
	lengthsAt = numbersAt + 7*8
	textsAt   = lengthsAt + 9*4

	maxMeta = 1280 << 10
	// MaxEncoded bounds the encoding of an object, body included.
	MaxEncoded = maxMeta + ChunkSize
	maxSize    = 1 << 48
)

var errShort = errors.New("object: the encoding is cut short")

func (m *Meta) numbers() [7]*int64 {
	return [...]*int64{
		&m.Size, &m.Fetched, &m.Born, &m.Expires,
		nanos(&m.Lifetime), nanos(&m.StaleWhileRevalidate), nanos(&m.StaleIfError),
	}
}

func nanos(d *time.Duration) *int64 { return (*int64)(d) }

func (m *Meta) texts() [9]*string {
	return [...]*string{
		&m.Key, &m.Host, &m.Target, &m.Tags, &m.FoldedTags, &m.Vary,
		(*string)(&m.Head), (*string)(&m.Hidden), (*string)(&m.Trailer),
	}
}

func (m *Meta) textSize() int {
	size := 0
	for _, text := range m.texts() {
		size += len(*text)
	}
	return size
}

// Encodable reports whether the object's encoding is within MaxEncoded.
func (m *Meta) Encodable() bool { return textsAt+m.textSize() <= maxMeta && m.Size <= maxSize }

// Footprint returns about how many bytes of memory the object holds.
func (o *Object) Footprint() int64 {
	const fixed = unsafe.Sizeof(Object{}) + unsafe.Sizeof(Body{})
	return int64(int(fixed) + o.textSize() + cap(o.Body().Bytes))
}

// AppendMeta appends the object's encoding up to its body, which follows as it is.
func (o *Object) AppendMeta(dst []byte) []byte {
	dst = append(dst, version, byte(o.Kind), byte(o.Flags), byte(o.Priority))
	dst = binary.LittleEndian.AppendUint16(dst, o.Status)
	dst = append(dst, o.ID[:]...)
	for _, number := range o.numbers() {
		dst = binary.LittleEndian.AppendUint64(dst, uint64(*number))
	}
	for _, text := range o.texts() {
		dst = binary.LittleEndian.AppendUint32(dst, uint32(len(*text)))
	}
	for _, text := range o.texts() {
		dst = append(dst, *text...)
	}
	return dst
}

// Decode reads an encoding, which it does not trust. The object's body lies in data.
func Decode(data []byte) (*Object, error) {
	if len(data) < textsAt {
		return nil, errShort
	}
	if data[0] != version {
		return nil, fmt.Errorf("object: format version %d is not known", data[0])
	}
	o := new(Object)
	o.Kind, o.Flags, o.Priority = Kind(data[1]), Flags(data[2]), Priority(data[3])
	o.Status = binary.LittleEndian.Uint16(data[4:])
	copy(o.ID[:], data[6:])
	for i, number := range o.numbers() {
		*number = int64(binary.LittleEndian.Uint64(data[numbersAt+8*i:]))
	}

	var lengths [9]int64
	end := int64(textsAt)
	for i := range lengths {
		lengths[i] = int64(binary.LittleEndian.Uint32(data[lengthsAt+4*i:]))
		end += lengths[i]
	}
	if end > int64(min(len(data), maxMeta)) {
		return nil, errShort
	}
	all := string(data[textsAt:end])
	for i, text := range o.texts() {
		*text, all = all[:lengths[i]], all[lengths[i]:]
	}

	body := data[end:len(data):len(data)]
	if err := o.validate(len(body)); err != nil {
		return nil, err
	}
	o.SetBody(&Body{Bytes: body})
	return o, nil
}

func (m *Meta) validate(bodySize int) error {
	wantBody := m.Size
	if m.Chunked() {
		wantBody = 0
	}
	switch {
	case m.Kind > Encoded || m.Priority < Low || m.Priority > High:
		return fmt.Errorf("object: kind %d or priority %d is not known", m.Kind, m.Priority)
	case m.Size > maxSize || int64(bodySize) != wantBody || m.Kind == Chunk && m.Chunked():
		return fmt.Errorf("object: %d bytes of body do not fit a size of %d", bodySize, m.Size)
	case m.Kind == Response && (m.Status < 200 || m.Status > 999):
		return fmt.Errorf("object: %d is not a final status", m.Status)
	}
	for _, block := range [...]header.Block{m.Head, m.Hidden, m.Trailer} {
		if !block.Valid() {
			return errors.New("object: a header line is malformed")
		}
	}
	return nil
}
