package ledger

import (
	"fmt"

	"github.com/terrace-cache/terrace/internal/ledger/codec"
)

// Record is a purge or a retirement, as it is stored and sent. The file or message that
// holds it gives the format's version.
//
//	record      dot, body (bytes)
//	body        0 (hard) or 1 (soft), count, selectors | 2 (retirement), vector
//	selector    kind, host (bytes), value (bytes); a pattern adds count, conditions
//	condition   part (bytes), regexp (bytes)
type Record struct {
	Dot
	Body []byte
}

const (
	hardBody = iota
	softBody
	retirementBody
)

// MinRecordSize is the least that Record.Append adds.
const MinRecordSize = minDotSize + 1

// Append adds the record.
func (r Record) Append(dst []byte) []byte { return codec.AppendBytes(r.Dot.Append(dst), r.Body) }

// ReadRecord reads what Record.Append wrote. The body is not looked into until it is added.
func ReadRecord(r *codec.Reader) Record {
	record := Record{ReadDot(r), r.Bytes()}
	r.Require(len(record.Body) <= maxRecordBytes)
	return record
}

// Retires returns the writers that the record retires, if it is a retirement.
func (r Record) Retires() Vector {
	if len(r.Body) == 0 || r.Body[0] != retirementBody {
		return nil
	}
	c, _ := decodeBody(r.Body)
	return c.retires
}

// Encode returns p as the body of a record, or an error worded for the sender.
func Encode(p Purge) ([]byte, error) {
	if _, err := compile(p); err != nil {
		return nil, err
	}
	body := encodePurge(p)
	if len(body) > maxRecordBytes {
		return nil, fmt.Errorf("the purge takes %d bytes, and the limit is %d: split it", len(body), maxRecordBytes)
	}
	return body, nil
}

func encodePurge(p Purge) []byte {
	body := append(make([]byte, 0, 64), hardBody)
	if p.Soft {
		body[0] = softBody
	}
	body = codec.AppendCount(body, len(p.Selectors))
	for _, s := range p.Selectors {
		body = codec.AppendBytes(codec.AppendBytes(append(body, byte(s.Kind)), s.Host), s.Value)
		if s.Kind == Pattern {
			body = codec.AppendCount(body, len(s.Conditions))
			for _, c := range s.Conditions {
				body = codec.AppendBytes(codec.AppendBytes(body, c.Part), c.Regexp)
			}
		}
	}
	return body
}

// EncodeRetirement returns the body of a record that retires the writers.
func EncodeRetirement(writers Vector) []byte { return writers.Append([]byte{retirementBody}) }

// content is a decoded body.
type content struct {
	Purge
	retires Vector
}

func decodeBody(body []byte) (content, error) {
	var c content
	r := codec.NewReader(body)
	kind := r.Byte()
	if kind == retirementBody {
		c.retires = ReadVector(&r)
		r.Require(len(c.retires) > 0)
	} else {
		r.Require(kind == hardBody || kind == softBody)
		c.Purge = Purge{Selectors: readSelectors(&r), Soft: kind == softBody}
	}
	if err := r.End(); err != nil {
		return content{}, err
	}
	return c, nil
}

func readSelectors(r *codec.Reader) []Selector {
	count := r.Count(3)
	if count > MaxSelectors {
		r.Require(false)
		return nil
	}
	selectors := make([]Selector, count)
	for i := range selectors {
		s := &selectors[i]
		s.Kind, s.Host, s.Value = Kind(r.Byte()), string(r.Bytes()), string(r.Bytes())
		if s.Kind != Pattern {
			continue
		}
		conditions := r.Count(2)
		r.Require(conditions <= maxConditions)
		for range min(conditions, maxConditions) {
			s.Conditions = append(s.Conditions, Condition{string(r.Bytes()), string(r.Bytes())})
		}
	}
	return selectors
}
