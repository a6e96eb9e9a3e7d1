package config

import (
	"iter"
	"reflect"
	"strings"
	"sync"

	"github.com/agnivade/levenshtein"
)

// fields yields the keys of a table, which is a struct, in the order of their declaration.
func fields(table reflect.Value) iter.Seq2[string, reflect.Value] {
	return func(yield func(string, reflect.Value) bool) {
		for _, field := range reflect.VisibleFields(table.Type()) {
			if name := field.Tag.Get("toml"); name != "" && !yield(name, table.FieldByIndex(field.Index)) {
				return
			}
		}
	}
}

func isTable(v reflect.Value) bool { return v.Kind() == reflect.Struct }

func isTableArray(v reflect.Value) bool {
	return v.Kind() == reflect.Slice && v.Type().Elem().Kind() == reflect.Struct && v.Type() != reflect.TypeFor[Networks]()
}

// walk visits every key under a table that is not itself a table. An array of tables is one key.
func walk(path string, table reflect.Value, visit func(key string, v reflect.Value)) {
	for name, v := range fields(table) {
		if isTable(v) {
			walk(child(path, name), v, visit)
		} else {
			visit(child(path, name), v)
		}
	}
}

// settings returns the keys that a variable or a flag can set: all but the arrays of tables.
func (c *Config) settings() map[string]reflect.Value {
	found := map[string]reflect.Value{}
	walk("", reflect.ValueOf(c).Elem(), func(key string, v reflect.Value) {
		if !isTableArray(v) {
			found[key] = v
		}
	})
	return found
}

// allKeys lists every key that holds a value, those of array tables as "site.hosts".
var allKeys = sync.OnceValue(func() (keys []string) {
	var visit func(string, reflect.Value)
	visit = func(key string, v reflect.Value) {
		if isTableArray(v) {
			walk(key, reflect.New(v.Type().Elem()).Elem(), visit)
		} else {
			keys = append(keys, key)
		}
	}
	walk("", reflect.ValueOf(Config{}), visit)
	return keys
})

// nearest returns the candidate that takes the fewest edits to reach from name, ignoring case.
func nearest(name string, candidates []string) (best string, edits int) {
	name = strings.ToLower(name[:min(len(name), 100)])
	for i, candidate := range candidates {
		if d := levenshtein.ComputeDistance(name, strings.ToLower(candidate)); i == 0 || d < edits {
			best, edits = candidate, d
		}
	}
	return best, edits
}

// suggest says what was probably meant by an unknown name in a table that has the given keys.
// A key that exists elsewhere is the usual mistake: in TOML, it joins the last table opened above it.
func suggest(table, name string, siblings []string) string {
	best, edits := nearest(name, siblings)
	if edits > 2 {
		var homes []string
		for _, key := range allKeys() {
			if key == name {
				return "it is a top-level key, so move it above the first [table]"
			}
			if strings.HasSuffix(key, "."+name) {
				homes = append(homes, key)
			}
		}
		if key, edits := nearest(child(table, name), allKeys()); edits <= 2 {
			homes = []string{key}
		}
		if len(homes) > 0 {
			return "did you mean " + strings.Join(homes, " or ") + "?"
		}
		return "the nearest known key is " + child(table, best)
	}
	return "did you mean " + child(table, best) + "?"
}
