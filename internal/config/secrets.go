package config

import (
	"fmt"
	"reflect"
	"strings"
	"unicode"
)

// mask stands for a secret in a printed config.
const mask = "********"

// Masked names the keys that hold the mask of a printed config instead of a
// secret. Such a config can be checked, but must not be served.
func (c *Config) Masked() []string { return c.masked }

func (l *loader) resolveSecrets() {
	walk("", reflect.ValueOf(l.config).Elem(), func(key string, v reflect.Value) {
		switch field := v.Addr().Interface().(type) {
		case *Secret:
			l.resolveSecret(key, field)
		case *Keys:
			for i := range *field {
				l.resolveSecret(element(key, i), &(*field)[i])
			}
		}
	})
}

func (l *loader) resolveSecret(path string, secret *Secret) {
	if *secret == mask {
		// A random key passes validation, and opens nothing.
		l.config.masked = append(l.config.masked, path)
		*secret = NewKey()
		return
	}
	reference, value := "", string(*secret)
	switch kind, name, _ := strings.Cut(value, ":"); {
	case kind == "env" && name != "":
		reference, value = value, l.variables[name]
	case kind == "file" && name != "":
		l.resolvePath(path, &name)
		var err error
		if value, err = readText(name); err != nil {
			l.check(path, fmt.Errorf("cannot read the secret: %w", err))
			return
		}
		reference = "file:" + name
	}
	*secret = Secret(strings.TrimSpace(value))
	if strings.ContainsFunc(string(*secret), unicode.IsControl) {
		l.fail(path, "the secret has a line break or another control character in it")
	}
	if reference == "" {
		return
	}
	if *secret == "" {
		l.fail(path, "%s is empty or not set", reference)
	}
	if l.config.references == nil {
		l.config.references = map[Secret]string{}
	}
	l.config.references[*secret] = reference
}
