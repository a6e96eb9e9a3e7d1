package header

import (
	"iter"
	"strings"
)

// Block is a header section as it goes on the wire: "Name: value\r\n" for each
// field, without the closing empty line.
type Block string

// Append adds one line to a block under construction.
func Append(dst []byte, name, value string) []byte {
	dst = append(dst, name...)
	dst = append(dst, ": "...)
	dst = append(dst, value...)
	return append(dst, "\r\n"...)
}

// AppendTo adds the list's lines to a block under construction.
func (l List) AppendTo(dst []byte) []byte {
	for _, f := range l {
		dst = Append(dst, f.Name, f.Value)
	}
	return dst
}

// Block serialises the list.
func (l List) Block() Block {
	size := 0
	for _, f := range l {
		size += len(f.Name) + len(f.Value) + len(": \r\n")
	}
	var b strings.Builder
	b.Grow(size)
	for _, f := range l {
		b.WriteString(f.Name)
		b.WriteString(": ")
		b.WriteString(f.Value)
		b.WriteString("\r\n")
	}
	return Block(b.String())
}

// All yields the block's fields in order.
func (b Block) All() iter.Seq[Field] {
	return func(yield func(Field) bool) {
		for rest := string(b); rest != ""; {
			var line string
			line, rest, _ = strings.Cut(rest, "\n")
			name, value, _ := strings.Cut(strings.TrimSuffix(line, "\r"), ":")
			if !yield(Field{name, strings.TrimPrefix(value, " ")}) {
				return
			}
		}
	}
}

// Get returns the first line with the name, or "".
func (b Block) Get(name string) string {
	for f := range b.All() {
		if f.Is(name) {
			return f.Value
		}
	}
	return ""
}

// List returns the block's fields in a new list.
func (b Block) List() List {
	list := make(List, 0, strings.Count(string(b), "\n"))
	for f := range b.All() {
		list = append(list, f)
	}
	return list
}

// Valid reports whether the block is made of well-formed lines only, so that
// one read from storage cannot split a response.
func (b Block) Valid() bool {
	for rest := string(b); rest != ""; {
		line, after, ended := strings.Cut(rest, "\r\n")
		name, value, named := strings.Cut(line, ": ")
		if !ended || !named || !ValidName(name) || !ValidValue(value) {
			return false
		}
		rest = after
	}
	return true
}
