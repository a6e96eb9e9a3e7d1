package replica

import (
	"errors"

	"github.com/terrace-cache/terrace/internal/ledger"
	"github.com/terrace-cache/terrace/internal/ledger/codec"
)

// Messages between nodes name what to drop, never a value. Package ledger describes the
// fields; the transport vouches for the bytes and the sender.
//
//	message   version 1 | kind 1 | flags 1 | by kind:
//	records   count, records            new ones, sent directly or by gossip
//	ack       dot                       the sender has it, and all before it, durably
//	state     vector                    what the sender has
//	pull      vector                    the same, asking for the rest
//	repair    floor, count, records     the answer to a pull
const messageVersion = 1

type kind byte

const (
	recordsKind kind = iota + 1
	ackKind
	stateKind
	pullKind
	repairKind
)

type flags byte

const (
	// wantsAnswer asks for an ack of records, or for a state in return.
	wantsAnswer flags = 1 << iota
	isCaughtUp
	isEstablished
)

var errOtherVersion = errors.New("its format is of another version")

// message has the fields of every kind. Those that its kind lacks are zero.
type message struct {
	kind    kind
	flags   flags
	dot     ledger.Dot
	vector  ledger.Vector
	floor   ledger.Floor
	records []ledger.Record
}

func (m message) encode() []byte {
	b := append(make([]byte, 0, 64), messageVersion, byte(m.kind), byte(m.flags))
	switch m.kind {
	case ackKind:
		return m.dot.Append(b)
	case stateKind, pullKind:
		return m.vector.Append(b)
	case repairKind:
		b = m.floor.Append(b)
	}
	b = codec.AppendCount(b, len(m.records))
	for _, r := range m.records {
		b = r.Append(b)
	}
	return b
}

func decodeMessage(data []byte) (message, error) {
	if len(data) > 0 && data[0] != messageVersion {
		return message{}, errOtherVersion
	}
	r := codec.NewReader(data)
	r.Byte()
	m := message{kind: kind(r.Byte()), flags: flags(r.Byte())}
	switch m.kind {
	case ackKind:
		m.dot = ledger.ReadDot(&r)
	case stateKind, pullKind:
		m.vector = ledger.ReadVector(&r)
	case repairKind:
		m.floor = ledger.ReadFloor(&r)
		fallthrough
	case recordsKind:
		m.records = make([]ledger.Record, r.Count(ledger.MinRecordSize))
		for i := range m.records {
			m.records[i] = ledger.ReadRecord(&r)
		}
	default:
		r.Require(false)
	}
	return m, r.End()
}
