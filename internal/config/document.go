package config

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"
)

// parseDocument returns a TOML file's values, and the line of each key path.
// A key path is dotted, and counts array tables from 1: "site[2].origins".
func parseDocument(name, text string) (values map[string]any, lines map[string]int, err error) {
	data := []byte(text)
	if err := toml.Unmarshal(data, &values); err != nil {
		return nil, nil, syntaxError(name, text, err)
	}
	index := lineIndex{lines: map[string]int{}, arrays: map[string]int{}}
	for offset, c := range data {
		if c == '\n' {
			index.breaks = append(index.breaks, offset)
		}
	}
	var parser unstable.Parser
	parser.Reset(data)
	for table := ""; parser.NextExpression(); {
		if node := parser.Expression(); node.Kind == unstable.KeyValue {
			index.value(index.key(table, node), node.Value())
		} else {
			table = index.key("", node)
		}
	}
	return values, index.lines, nil
}

var bareValue = regexp.MustCompile(`^[^#"']*=\s*\[?\s*[^\s"'\[{]`)

// syntaxError never quotes the line, which may hold a secret.
func syntaxError(name, text string, err error) error {
	message := strings.TrimPrefix(err.Error(), "toml: ")
	var positioned *toml.DecodeError
	if !errors.As(err, &positioned) {
		return fmt.Errorf("%s: %s", name, message)
	}
	row, _ := positioned.Position()
	lines := strings.Split(text, "\n")
	line := lines[min(max(row, 1), len(lines))-1]
	line, _, _ = strings.Cut(line, " #") // A comment may hold anything.
	switch {
	case strings.Contains(message, "already"): // A repeated key, which the message says well.
	case strings.ContainsAny(line, "“”„‘’«»"):
		message = `the line has typographic quotes, where TOML needs straight ones (")`
	case strings.ContainsAny(line, "\u00a0\u202f\u200b\u3000"):
		message = "the line has a no-break or invisible space, so type its spaces again"
	case strings.Contains(line, "\ufffd"):
		message = notUnicode
	case strings.HasPrefix(line, "```"):
		message = "the line is a Markdown fence, which is no part of the config"
	case strings.Contains(message, "escape"):
		message += `; put text that has a backslash in single quotes`
	case bareValue.MatchString(line):
		message += `; text, sizes and durations go in quotes, as in size = "512MiB"`
	}
	return fmt.Errorf("%s:%d: %s", name, row, message)
}

const notUnicode = "it has a character in an unknown code page, so save the file as UTF-8"

type lineIndex struct {
	breaks []int          // offsets of the line ends
	arrays map[string]int // how many tables each array has so far
	lines  map[string]int
}

// key records every step of node's dotted key, and returns its path.
func (x *lineIndex) key(path string, node *unstable.Node) string {
	for parts := node.Key(); parts.Next(); {
		path = child(path, string(parts.Node().Data))
		x.record(path, parts.Node())
		if node.Kind == unstable.ArrayTable && parts.IsLast() {
			x.arrays[path]++
		}
		if count := x.arrays[path]; count > 0 {
			path = element(path, count-1)
			x.record(path, parts.Node())
		}
	}
	return path
}

func (x *lineIndex) value(path string, node *unstable.Node) {
	for i, children := 0, node.Children(); children.Next(); i++ {
		if item := children.Node(); item.Kind == unstable.KeyValue {
			x.value(x.key(path, item), item.Value())
		} else {
			x.record(element(path, i), item)
			x.value(element(path, i), item)
		}
	}
}

func (x *lineIndex) record(path string, node *unstable.Node) {
	if _, seen := x.lines[path]; !seen && node.Raw.Length > 0 {
		before, _ := slices.BinarySearch(x.breaks, int(node.Raw.Offset))
		x.lines[path] = before + 1
	}
}

func child(path, name string) string {
	if path == "" {
		return name
	}
	return path + "." + name
}

func element(path string, i int) string { return path + "[" + strconv.Itoa(i+1) + "]" }
