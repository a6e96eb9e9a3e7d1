// Package config turns a TOML file, TERRACE_* variables and flags into a node's
// effective configuration. Start-up, `terrace check` and reloads share its one
// loader, which is strict: every problem is reported with the key, and with the
// file and line, the variable or the flag that set it.
//
// The structs in config.go are the schema. Decoding, variable names and printing
// all derive from their tags.
package config

import (
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// maxProblems bounds the report on a file that is no config at all.
const maxProblems = 20

// Sources are where a configuration comes from. Flags override variables, which override the file.
type Sources struct {
	// File may be empty. TERRACE_CONFIG then names it, if there is one.
	File string
	// Environ is as os.Environ returns it.
	Environ []string
	Flags   []Flag
	// Reload skips the search for misspelt variables. A running process cannot
	// change its own, and one that the file has stopped referring to is no mistake.
	Reload bool
}

// Flag is a key that was set on the command line.
type Flag struct {
	// Name, such as "--listen", is for messages.
	Name       string
	Key, Value string
}

// Load reads, completes and validates a configuration. The error has one problem a line.
func Load(sources Sources) (*Config, error) {
	l, err := read(sources)
	if err != nil {
		return nil, err
	}
	if !sources.Reload {
		l.reportMisspeltVariables()
	}
	// After a value that could not be read, what follows from it would only mislead.
	if len(l.problems) == 0 {
		l.resolveSecrets()
	}
	if len(l.problems) == 0 {
		l.complete()
		l.validate()
	}
	if len(l.problems) > 0 {
		return nil, l.err()
	}
	return l.config, nil
}

// LoadAdmin reads only what a client of the admin API needs, so that it works
// for a user who may not read the node's other secrets.
func LoadAdmin(sources Sources) (Admin, error) {
	l, err := read(sources)
	if err != nil {
		return Admin{}, err
	}
	l.resolveSecret("admin.token", &l.config.Admin.Token)
	l.address("admin.listen", &l.config.Admin.Listen)
	return l.config.Admin, l.err()
}

type loader struct {
	config     *Config
	file       string
	lines      map[string]int    // by key path, in the file
	overrides  map[string]string // the variable or flag that set a key
	variables  map[string]string
	referenced map[string]bool // variables that some env:NAME names
	problems   []error
}

func read(sources Sources) (*loader, error) {
	l := &loader{
		config: Default(), file: sources.File, overrides: map[string]string{},
		variables: parseEnviron(sources.Environ), referenced: map[string]bool{},
	}
	if l.file == "" {
		l.file = l.variables[fileVariable]
	}
	var document map[string]any
	if l.file != "" {
		text, err := readText(l.file)
		if err != nil {
			return nil, fmt.Errorf("cannot read the config: %w", err)
		}
		if document, l.lines, err = parseDocument(l.file, text); err != nil {
			return nil, err
		}
	}

	// Sites inherit from [upstream], so they wait until every source has had its say on it.
	sites, hasSites := document["site"]
	delete(document, "site")
	l.decode("", reflect.ValueOf(l.config).Elem(), document)
	l.applyVariables()
	l.applyFlags(sources.Flags)
	l.resolvePath("upstream.ca", &l.config.Upstream.CA)
	if hasSites {
		l.decode("site", reflect.ValueOf(&l.config.Sites).Elem(), sites)
	}
	return l, nil
}

func (l *loader) applyFlags(flags []Flag) {
	settings := l.config.settings()
	for _, flag := range flags {
		l.overrides[flag.Key] = flag.Name
		if dst, known := settings[flag.Key]; known {
			l.decode(flag.Key, dst, flag.Value)
		} else {
			l.fail(flag.Key, "not a key that a flag can set; %s", suggest("", flag.Key, slices.Sorted(maps.Keys(settings))))
		}
	}
}

var indexes = regexp.MustCompile(`\[\d+\]`)

func withoutIndexes(path string) string { return indexes.ReplaceAllString(path, "") }

// source says where a key was set, or else the table around it.
func (l *loader) source(path string) string {
	if name, ok := l.overrides[withoutIndexes(path)]; ok {
		return name
	}
	for ; path != ""; path = path[:max(strings.LastIndexAny(path, ".["), 0)] {
		if line, ok := l.lines[path]; ok {
			return l.file + ":" + strconv.Itoa(line)
		}
	}
	return l.file
}

// baseDir is what a relative path in a key starts from: the file's folder if the file set it.
func (l *loader) baseDir(path string) string {
	if _, overridden := l.overrides[withoutIndexes(path)]; overridden {
		return "."
	}
	return filepath.Dir(l.file)
}

func (l *loader) fail(path, format string, args ...any) {
	l.check(path, fmt.Errorf(format, args...))
}

func (l *loader) check(path string, err error) {
	if err == nil {
		return
	}
	name := strconv.Quote(path) // An unknown key can hold anything.
	err = fmt.Errorf("%s: %w", name[1:len(name)-1], err)
	if source := l.source(path); source != "" {
		err = fmt.Errorf("%s: %w", source, err)
	}
	l.problems = append(l.problems, err)
}

func (l *loader) err() error {
	if len(l.problems) > maxProblems {
		return errors.Join(append(l.problems[:maxProblems], errors.New("and more"))...)
	}
	return errors.Join(l.problems...)
}
