package harness

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
)

// The scenarios are worth only as much as the harness's power to fail them.

// recorder keeps failures instead of reporting them.
type recorder struct {
	program
	errors []string
}

func (r *recorder) Errorf(format string, args ...any) {
	r.errors = append(r.errors, fmt.Sprintf(format, args...))
}

func failures(t *testing.T, body func(t testing.TB)) []string {
	r := &recorder{program: program{ctx: t.Context()}}
	body(r)
	r.cleanUp()
	return r.errors
}

func TestAssertionsCanFail(t *testing.T) {
	origin := NewOrigin(t)
	origin.Reply("/", "body", "Cache-Status: cdn; hit", "Cache-Status: terrace; fwd=uri-miss; detail=private")
	origin.Handle("/short", Respond(http.StatusOK, "body", "Content-Length: 100"))
	NewClient(t, origin.URL, Host).Get("/").Miss().NotStored("private").WantBody("body").WantStatus(200).WantHeader("Age", "")

	got := failures(t, func(t testing.TB) {
		client := NewClient(t, origin.URL, Host)
		client.Get("/").Hit().HitIn("private").Stored().NotStored("priv").WantBody("bod").WantStatus(404).WantHeader("Content-Type", "")
		client.Get("/short")
	})
	if len(got) != 8 {
		t.Errorf("got %d failures, want 8: %q", len(got), got)
	}
}

func TestARaceOrPanicInAChildFailsTheTest(t *testing.T) {
	for line, want := range map[string]int{"WARNING: DATA RACE": 1, "panic: oops": 1, "fatal error: oops": 1, `{"msg":"a request panicked"}`: 1, "all is well": 0} {
		got := failures(t, func(t testing.TB) { Command{Path: "sh", Args: []string{"-c", `echo "$0" >&2`, line}}.Run(t) })
		if len(got) != want {
			t.Errorf("%q gave the failures %q", line, got)
		}
	}
}

func TestTargetsAreSentUnchanged(t *testing.T) {
	origin := NewOrigin(t)
	client := NewClient(t, origin.URL, Host)
	for _, target := range []string{"/a%2Fb{c", "//a/../b%2F?x", "/q?x=1;y=%zz", "/?"} {
		client.Get(target).WantBody(target + " #1")
	}
	if header := origin.Last("/").Header; len(header) > 0 {
		t.Errorf("the client added %v", header)
	}
}

func TestContentVerifiesEveryByte(t *testing.T) {
	content := Content{Seed: "a", Size: 100_003}
	text := content.Text()
	if err := content.VerifyRange(strings.NewReader(text[5:70_001]), 5, 70_001); err != nil {
		t.Error(err)
	}
	for name, body := range map[string]io.Reader{
		"short": strings.NewReader(text[:len(text)-1]), "long": Content{"a", content.Size + 1}.Reader(),
		"shifted": strings.NewReader(text[8:] + text[:8]), "another": Content{"b", content.Size}.Reader(),
	} {
		if content.Verify(body) == nil {
			t.Errorf("a body that is %s passed", name)
		}
	}
}
