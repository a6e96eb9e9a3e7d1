package peers

import (
	"net/netip"
	"os"
	"reflect"
	"testing"
	"time"

	"go.uber.org/zap"
)

var (
	edge1 = identity{name: "edge-1", run: 1 << 60, addr: netip.MustParseAddrPort("127.0.0.1:7946")}
	edge2 = identity{name: "edge-2", run: 2, addr: netip.MustParseAddrPort("[::1]:7947")}

	version1 = map[string]envelope{
		"testdata/v1-messages.envelope": {from: edge1, to: recipient("edge-2"), messages: [][]byte{[]byte("one"), {}}},
		"testdata/v1-absences.envelope": {from: edge1, absences: []absence{{edge2, true, time.Minute}, {edge2, false, 0}}},
	}
)

func (e envelope) encode() []byte {
	kind := byte(messagesKind)
	if e.absences != nil {
		kind = absencesKind
	}
	data := e.from.appendHeader(nil, kind, e.to)
	for _, msg := range e.messages {
		data = appendMessage(data, msg)
	}
	for _, a := range e.absences {
		data = appendAbsence(data, a)
	}
	return data
}

func TestOpensVersion1(t *testing.T) {
	for path, want := range version1 {
		data, err := os.ReadFile(path)
		check(t, err)
		if got, err := parseEnvelope(data); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", path, got, err)
		}
		if _, err := parseEnvelope(data[:len(data)-1]); err == nil {
			t.Errorf("%s: opened when cut short", path)
		}
		data[0]++
		if _, err := parseEnvelope(data); err == nil {
			t.Errorf("%s: opened as a later version", path)
		}
	}
}

func FuzzEnvelope(f *testing.F) {
	for _, e := range version1 {
		f.Add(e.encode())
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		e, err := parseEnvelope(data)
		if err != nil {
			return
		}
		if again, err := parseEnvelope(e.encode()); err != nil || !reflect.DeepEqual(again, e) {
			t.Errorf("%+v came back as %+v, %v", e, again, err)
		}
		if size := len(e.from.appendHeader(nil, 0, 0)); size != e.from.headerSize() {
			t.Errorf("the header has %d bytes, not %d", size, e.from.headerSize())
		}

		// Whatever a peer says, this node stays a live member.
		r, now := newRoster(edge1, time.Second, time.Minute, zap.NewNop()), time.Now()
		r.hear(e.from, now)
		r.learn(e.absences, now)
		r.tidy(now.Add(2 * searchFor))
		if members := r.members(now.Add(2 * searchFor)); len(members) != 1 || members[0].Address != edge1.addr.String() {
			t.Errorf("the members are %v", members)
		}
	})
}

func TestRosterIsBounded(t *testing.T) {
	r, now := newRoster(edge1, time.Second, time.Minute, zap.NewNop()), time.Now()
	for i := range maxRuns + 10 {
		id := identity{name: time.Duration(i).String(), addr: edge2.addr}
		r.learn([]absence{{identity: id}}, now)
	}
	r.hear(edge2, now)
	if r.size != maxRuns || r.find(edge1) == nil || r.find(edge2) == nil {
		t.Errorf("%d runs; the live ones are %v and %v", r.size, r.find(edge1), r.find(edge2))
	}
}
