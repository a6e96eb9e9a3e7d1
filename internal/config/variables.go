package config

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
)

const (
	variablePrefix = "TERRACE_"
	fileVariable   = variablePrefix + "CONFIG"
)

// variableFor returns the name of the variable that sets a key: TERRACE_MEMORY_SIZE for memory.size.
func variableFor(key string) string {
	return variablePrefix + strings.ToUpper(strings.ReplaceAll(key, ".", "_"))
}

func parseEnviron(environ []string) map[string]string {
	variables := map[string]string{}
	for _, entry := range environ {
		name, value, _ := strings.Cut(entry, "=")
		variables[name] = value
	}
	return variables
}

// applyVariables takes an empty variable as unset, since that is what Compose
// and shell scripts make of one that they were not given. "[]" empties a list.
func (l *loader) applyVariables() {
	settings := l.config.settings()
	for _, key := range slices.Sorted(maps.Keys(settings)) {
		if text := strings.TrimSpace(l.variables[variableFor(key)]); text != "" {
			l.overrides[key] = variableFor(key)
			l.decode(key, settings[key], text)
		}
	}
}

// serviceVariable matches what Kubernetes and Docker links define for a service named terrace or terrace-….
var serviceVariable = regexp.MustCompile(`_(PORT|SERVICE_HOST)$|_SERVICE_PORT_|_PORT_\d+_`)

// reportMisspeltVariables refuses a variable that is all but a known one, since
// ignoring TERRACE_ENCRYPTION_KEY would leave the disk unencrypted without a
// word. Other names are left alone: the prefix is not Terrace's own.
func (l *loader) reportMisspeltVariables() {
	known := []string{fileVariable}
	for key := range l.config.settings() {
		known = append(known, variableFor(key))
	}
	slices.Sort(known)
	for _, name := range slices.Sorted(maps.Keys(l.variables)) {
		if !strings.HasPrefix(name, variablePrefix) || slices.Contains(known, name) ||
			l.variables[name] == "" || l.referenced[name] || serviceVariable.MatchString(name) {
			continue
		}
		if best, edits := nearest(name, known); edits <= 2 {
			l.problems = append(l.problems, fmt.Errorf("%s: unknown variable; did you mean %s?", name, best))
		}
	}
}
