package peers

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"time"

	"github.com/zeebo/xxh3"
)

// All that this package hands to memberlist is an envelope. Integers are little-endian.
//
//	envelope  version, 1 | kind (1) | recipient (4) | the sender's identity | entries…
//	identity  run (8) | length (1) | name | length (1) | IP address | port (2)
//
// The recipient is a hash of a name, or 0 for anyone: an address may have
// passed to another node. The kind says what the entries are:
//
//	0  messages  length (4) | bytes
//	1  absences  identity | 1 if it left, 0 if it died | milliseconds since (4)
//
// An envelope with no entries is a greeting.
const (
	envelopeVersion = 1

	messagesKind = 0
	absencesKind = 1

	anyone = 0

	messageOverhead = 4
)

var errMalformed = errors.New("the envelope is malformed")

type envelope struct {
	to       uint32
	from     identity
	messages [][]byte
	absences []absence
}

// absence is news of a run that has ended.
type absence struct {
	identity
	left bool
	age  time.Duration
}

func recipient(name string) uint32 { return max(uint32(xxh3.HashString(name)), anyone+1) }

func (id identity) appendHeader(dst []byte, kind byte, to uint32) []byte {
	return id.appendTo(binary.LittleEndian.AppendUint32(append(dst, envelopeVersion, kind), to))
}

func (id identity) headerSize() int { return 18 + len(id.name) + id.addr.Addr().BitLen()/8 }

func (id identity) appendTo(dst []byte) []byte {
	dst = binary.LittleEndian.AppendUint64(dst, id.run)
	dst = append(append(dst, byte(len(id.name))), id.name...)
	ip := id.addr.Addr().AsSlice()
	dst = append(append(dst, byte(len(ip))), ip...)
	return binary.LittleEndian.AppendUint16(dst, id.addr.Port())
}

func appendMessage(dst, msg []byte) []byte {
	return append(binary.LittleEndian.AppendUint32(dst, uint32(len(msg))), msg...)
}

func appendAbsence(dst []byte, a absence) []byte {
	var left byte
	if a.left {
		left = 1
	}
	age := min(max(a.age.Milliseconds(), 0), math.MaxUint32)
	return binary.LittleEndian.AppendUint32(append(a.appendTo(dst), left), uint32(age))
}

// parseEnvelope reads untrusted bytes. The messages lie in data.
func parseEnvelope(data []byte) (envelope, error) {
	r := reader{rest: data}
	if version := r.number(1); version != envelopeVersion {
		return envelope{}, fmt.Errorf("envelope version %d is not known", version)
	}
	kind := r.number(1)
	e := envelope{to: uint32(r.number(4)), from: r.identity()}
	for !r.failed && len(r.rest) > 0 {
		switch {
		case kind == messagesKind && len(e.messages) < maxQueuedMessages:
			e.messages = append(e.messages, r.bytes(r.number(4)))
		case kind == absencesKind && len(e.absences) < maxRuns:
			e.absences = append(e.absences, absence{
				identity: r.identity(), left: r.number(1) == 1, age: time.Duration(r.number(4)) * time.Millisecond,
			})
		default:
			r.failed = true
		}
	}
	if r.failed {
		return envelope{}, errMalformed
	}
	return e, nil
}

// reader yields zero values once it has failed.
type reader struct {
	rest   []byte
	failed bool
}

func (r *reader) bytes(n uint64) []byte {
	if r.failed = r.failed || n > uint64(len(r.rest)); r.failed {
		return nil
	}
	taken := r.rest[:n:n]
	r.rest = r.rest[n:]
	return taken
}

func (r *reader) number(size uint64) uint64 {
	var padded [8]byte
	copy(padded[:], r.bytes(size))
	return binary.LittleEndian.Uint64(padded[:])
}

func (r *reader) identity() identity {
	id := identity{run: r.number(8), name: string(r.bytes(r.number(1)))}
	ip, ok := netip.AddrFromSlice(r.bytes(r.number(1)))
	id.addr = netip.AddrPortFrom(ip.Unmap(), uint16(r.number(2)))
	r.failed = r.failed || !ok || id.name == ""
	return id
}
