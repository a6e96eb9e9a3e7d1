package policy

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/terrace-cache/terrace/internal/header"
)

// edits are a rule's changes to a header.
type edits struct {
	// names are those of every field that is removed or replaced.
	names []string
	set   header.List
}

var framingFields = []string{
	"Connection", "Content-Length", "Keep-Alive", "TE", "Trailer", "Transfer-Encoding", "Upgrade", "Content-Encoding", "Content-Range",
}

func newRequestEdits(set map[string]string, remove []string) (edits, error) {
	e, err := newEdits(set, remove, "Host")
	for _, f := range e.set {
		switch kind := classify(f.Name); {
		case kind.has(fieldAcceptEncoding) && f.Value != "identity":
			return e, errors.New("the Accept-Encoding header can only be set to identity: clients might not accept another coding")
		case kind.has(fieldRange | fieldConditional | fieldPrecondition):
			return e, fmt.Errorf("the %s header can be removed but not set: the answer would not fit the client's request", f.Name)
		}
	}
	return e, err
}

func newResponseEdits(set map[string]string, remove []string) (edits, error) {
	e, err := newEdits(set, remove, "Age", "Date")
	for _, f := range e.set {
		if f.Is("ETag") || f.Is("Last-Modified") {
			return e, fmt.Errorf("the %s header can be removed but not set: clients would never see a change", f.Name)
		}
	}
	return e, err
}

func newEdits(set map[string]string, remove []string, reserved ...string) (edits, error) {
	e := edits{names: slices.Clone(remove)}
	for _, name := range slices.Sorted(maps.Keys(set)) {
		if !header.ValidValue(set[name]) {
			return edits{}, fmt.Errorf("the value of header %q has a line break or control character", name)
		}
		if e.set.Has(name) {
			return edits{}, fmt.Errorf("header %q is set twice", name)
		}
		e.names = append(e.names, name)
		e.set.Add(name, header.Trim(set[name]))
	}
	for _, name := range e.names {
		if err := checkFieldName(name); err != nil {
			return edits{}, err
		}
		if hasName(framingFields, name) || hasName(reserved, name) {
			return edits{}, fmt.Errorf("the %s header is managed by Terrace, and a rule cannot change it", name)
		}
	}
	return e, nil
}

func checkFieldName(name string) error {
	if !header.ValidName(name) || strings.Contains(name, "*") {
		return fmt.Errorf("%q is not the name of a header", name)
	}
	return nil
}

func requestEdits(r *rule) *edits  { return &r.request }
func responseEdits(r *rule) *edits { return &r.response }

func edited(rules []*rule, side func(*rule) *edits, name string) bool {
	return slices.ContainsFunc(rules, func(r *rule) bool { return hasName(side(r).names, name) })
}

func (p *Plan) editsRequest(name string) bool  { return edited(p.rules, requestEdits, name) }
func (p *Plan) editsResponse(name string) bool { return edited(p.rules, responseEdits, name) }

// eachSet calls add for every field that a rule sets and no later one changes.
func (p *Plan) eachSet(side func(*rule) *edits, add func(header.Field)) {
	for i, r := range p.rules {
		for _, f := range side(r).set {
			if !edited(p.rules[i+1:], side, f.Name) {
				add(f)
			}
		}
	}
}
