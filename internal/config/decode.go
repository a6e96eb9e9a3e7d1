package config

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"
)

// decode stores a value of the parsed document, or the text of a variable or a flag, in the key at path.
func (l *loader) decode(path string, dst reflect.Value, value any) {
	switch {
	case isTable(dst):
		l.decodeTable(path, dst, value)
	case isTableArray(dst):
		l.decodeTableArray(path, dst, value)
	case dst.Kind() == reflect.Slice:
		l.decodeList(path, dst, value)
	case dst.Kind() == reflect.Map:
		l.decodeHeaders(path, dst, value)
	case dst.Kind() == reflect.Pointer:
		dst.Set(reflect.New(dst.Type().Elem()))
		l.decode(path, dst.Elem(), value)
	default:
		l.check(path, l.decodeScalar(dst, value))
	}
}

func (l *loader) decodeTable(path string, dst reflect.Value, value any) {
	table, ok := value.(map[string]any)
	if !ok {
		l.fail(path, "must be a table, written [%s]", withoutIndexes(path))
		return
	}
	var known []string
	for name, field := range fields(dst) {
		known = append(known, name)
		if value, set := table[name]; set {
			l.decode(child(path, name), field, value)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(table)) {
		if !slices.Contains(known, name) && len(l.problems) <= maxProblems {
			l.fail(child(path, name), "unknown key; %s", suggest(withoutIndexes(path), name, known))
		}
	}
}

func (l *loader) decodeTableArray(path string, dst reflect.Value, value any) {
	tables, ok := value.([]any)
	if !ok {
		l.fail(path, "there can be several, so write each as [[%s]]", path)
		return
	}
	for i, table := range tables {
		dst.Set(reflect.Append(dst, reflect.Zero(dst.Type().Elem())))
		if site, ok := dst.Index(i).Addr().Interface().(*Site); ok {
			site.Upstream = l.config.Upstream
		}
		l.decodeTable(element(path, i), dst.Index(i), table)
	}
}

// decodeList also takes one text, which is all that a variable or a flag can hold:
// items parted by commas, or a list as TOML writes it.
func (l *loader) decodeList(path string, dst reflect.Value, value any) {
	if text, isText := value.(string); isText && strings.HasPrefix(text, "[") {
		var parsed struct{ List []any }
		if toml.Unmarshal([]byte("List = "+text), &parsed) == nil { // Otherwise it is an IPv6 address.
			value = parsed.List
		}
	}
	items, ok := value.([]any)
	if text, isText := value.(string); isText {
		for item := range strings.SplitSeq(text, ",") {
			if strings.TrimSpace(item) != "" {
				items = append(items, item)
			}
		}
	} else if !ok {
		l.fail(path, `must be a list, such as ["a", "b"]`)
		return
	}
	dst.Set(reflect.MakeSlice(dst.Type(), 0, len(items))) // Not nil: the key was given.
	for i, item := range items {
		dst.Set(reflect.Append(dst, reflect.Zero(dst.Type().Elem())))
		l.check(element(path, i), l.decodeScalar(dst.Index(i), item))
	}
}

func (l *loader) decodeHeaders(path string, dst reflect.Value, value any) {
	table, ok := value.(map[string]any)
	if !ok {
		l.fail(path, `must be a table, such as { "X-Name" = "value" }`)
		return
	}
	headers := map[string]string{}
	for _, name := range slices.Sorted(maps.Keys(table)) {
		text, err := scalarText(table[name])
		l.check(child(path, name), err)
		if text == mask {
			l.config.masked = append(l.config.masked, child(path, name))
		}
		headers[name] = text
	}
	if len(headers) > 0 {
		dst.Set(reflect.ValueOf(headers))
	}
}

// decodeScalar reads every value from its text, so that the file, variables and flags accept the same.
func (l *loader) decodeScalar(dst reflect.Value, value any) error {
	text, err := scalarText(value)
	if err != nil {
		return err
	}
	switch field := dst.Addr().Interface().(type) {
	case *string, *Secret:
		// TOML has already changed a number such as 1.10 or 0x10.
		if _, quoted := value.(string); !quoted {
			return errors.New("must be text in quotes")
		}
		if name, ok := strings.CutPrefix(text, "env:"); ok {
			l.referenced[name] = true
		}
		dst.SetString(text)
	case *Size:
		*field, err = parseSize(text)
	case *Duration:
		*field, err = parseDuration(text)
	case *netip.Prefix:
		*field, err = parseNetwork(text)
	case *bool:
		*field, err = parseBool(text)
	case *int:
		if *field, err = strconv.Atoi(strings.ReplaceAll(text, "_", "")); err != nil || *field < 0 {
			return fmt.Errorf("%q is not a whole number, 0 or more", text)
		}
	case *float64:
		if *field, err = strconv.ParseFloat(text, 64); err != nil {
			return fmt.Errorf("%q is not a number such as 0.5", text)
		}
	}
	return err
}

func scalarText(value any) (string, error) {
	switch v := value.(type) {
	case string:
		if strings.ContainsRune(v, utf8.RuneError) {
			return "", errors.New(notUnicode)
		}
		return strings.TrimSpace(v), nil
	case float64:
		return strconv.FormatFloat(v, 'f', -1, 64), nil
	case []any, map[string]any:
		return "", errors.New("takes one value, not a list or a table")
	}
	return fmt.Sprint(value), nil
}

func parseBool(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "true", "yes", "on", "1":
		return true, nil
	case "false", "no", "off", "0":
		return false, nil
	}
	return false, fmt.Errorf("%q is neither true nor false", text)
}

// parseNetwork reads a CIDR block or one address.
func parseNetwork(text string) (netip.Prefix, error) {
	prefix, err := netip.ParsePrefix(text)
	if addr, addrErr := netip.ParseAddr(text); addrErr == nil {
		prefix, err = addr.Prefix(addr.BitLen())
	}
	if err != nil {
		return netip.Prefix{}, fmt.Errorf(`%q is neither an IP address nor a block such as "10.0.0.0/8"`, text)
	}
	if prefix.Addr().Is4In6() && prefix.Bits() >= 96 {
		prefix = netip.PrefixFrom(prefix.Addr().Unmap(), prefix.Bits()-96)
	}
	return prefix.Masked(), nil
}
