package harness

import (
	"bytes"
	"slices"
	"strings"
	"sync"
)

// maxLines bounds what is kept of a stream. Past it, the older half goes.
const maxLines = 200_000

// Output is what a process has written to one stream.
type Output struct {
	mu      sync.Mutex
	lines   []string
	partial []byte
	crash   []string // from the first sign of a race or a panic on
}

func (o *Output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.partial = append(o.partial, p...)
	for {
		line, rest, whole := bytes.Cut(o.partial, []byte{'\n'})
		if !whole {
			return len(p), nil
		}
		o.add(string(line))
		o.partial = rest
	}
}

func (o *Output) add(line string) {
	if len(o.lines) == maxLines {
		o.lines = slices.Clone(o.lines[maxLines/2:])
	}
	o.lines = append(o.lines, line)
	crashed := strings.HasPrefix(line, "WARNING: DATA RACE") || strings.HasPrefix(line, "panic: ") ||
		strings.HasPrefix(line, "fatal error: ") || strings.Contains(line, "panic serving") || strings.Contains(line, ` panicked"`)
	if (crashed || o.crash != nil) && len(o.crash) < 150 {
		o.crash = append(o.crash, line)
	}
}

// Lines returns the complete lines that contain all of parts.
func (o *Output) Lines(parts ...string) []string {
	o.mu.Lock()
	lines := o.lines // Lines are only ever appended.
	o.mu.Unlock()
	var found []string
	for _, line := range lines {
		if !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(line, part) }) {
			found = append(found, line)
		}
	}
	return found
}

func (o *Output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return strings.Join(append(slices.Clip(o.lines), string(o.partial)), "\n")
}

func (o *Output) crashReport() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return strings.Join(o.crash, "\n")
}

func (o *Output) tail() string {
	lines := o.Lines()
	lines = lines[max(len(lines)-60, 0):]
	for i, line := range lines {
		lines[i] = line[:min(len(line), 1000)]
	}
	return strings.Join(lines, "\n")
}
