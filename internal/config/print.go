package config

import (
	"cmp"
	"fmt"
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"unicode"
)

// TOML returns the configuration as a file that loads again. A secret appears
// as the env:NAME or file:PATH that it came from, or else as a mask.
func (c *Config) TOML() string {
	var out strings.Builder
	c.printTable(&out, "", reflect.ValueOf(c).Elem())
	return out.String()
}

func (c *Config) printTable(out *strings.Builder, path string, table reflect.Value) {
	for name, v := range fields(table) {
		// What a rule leaves unset has no effect, and no value that could say so.
		if !isTable(v) && !isTableArray(v) && (path != "rule" || !v.IsZero()) {
			fmt.Fprintf(out, "%s = %s\n", name, c.printValue(v))
		}
	}
	for name, v := range fields(table) {
		switch path := child(path, name); {
		case isTable(v):
			fmt.Fprintf(out, "\n[%s]\n", path)
			c.printTable(out, path, v)
		case isTableArray(v):
			for i := range v.Len() {
				fmt.Fprintf(out, "\n[[%s]]\n", path)
				c.printTable(out, path, v.Index(i))
			}
		}
	}
}

var secretHeader = regexp.MustCompile(`(?i)auth|cookie|token|secret|password|key|verify`)

func (c *Config) printValue(v reflect.Value) string {
	var items []string
	switch value := v.Interface().(type) {
	case Secret:
		if value == "" {
			return `""`
		}
		return quote(cmp.Or(c.references[value], mask))
	case string:
		return quote(value)
	case fmt.Stringer:
		return quote(value.String())
	case map[string]string:
		for _, name := range slices.Sorted(maps.Keys(value)) {
			text := value[name]
			if secretHeader.MatchString(name) {
				text = mask
			}
			items = append(items, quote(name)+" = "+quote(text))
		}
		return "{ " + strings.Join(items, ", ") + " }"
	}
	if v.Kind() != reflect.Slice {
		return fmt.Sprint(v.Interface())
	}
	for i := range v.Len() {
		items = append(items, c.printValue(v.Index(i)))
	}
	return "[" + strings.Join(items, ", ") + "]"
}

// quote differs from strconv.Quote in using only the escapes that TOML has.
func quote(text string) string {
	var out strings.Builder
	for _, r := range text {
		switch {
		case r == '"' || r == '\\':
			out.WriteString(`\` + string(r))
		case unicode.IsPrint(r):
			out.WriteRune(r)
		default:
			fmt.Fprintf(&out, `\U%08X`, r)
		}
	}
	return `"` + out.String() + `"`
}
