package object

import (
	"bytes"
	"os"
	"strings"
	"testing"
	"time"
)

func sample() *Object {
	o := &Object{Meta: Meta{
		Flags: Validatable | Explicit, Priority: Low, Status: 200, ID: ID{1, 2, 3}, Size: 5,
		Key: "http://example.com/a", Host: "example.com", Target: "/a", Tags: "Post-1 posts", FoldedTags: "news",
		Vary: "accept-language", Head: "Etag: \"v1\"\r\n", Hidden: "Surrogate-Key: Post-1 posts\r\n", Trailer: "Sum: 7\r\n",
		Fetched: 1_800_000_000e9, Born: 1_799_999_990e9, Expires: 1_800_003_600e9,
		Lifetime: time.Minute, StaleWhileRevalidate: time.Second, StaleIfError: time.Hour,
	}}
	o.SetBody(&Body{Bytes: []byte("hello")})
	return o
}

func encode(o *Object) []byte { return append(o.AppendMeta(nil), o.Body().Bytes...) }

func TestVersion1Opens(t *testing.T) {
	data, err := os.ReadFile("testdata/v1.object")
	if err != nil {
		t.Fatal(err)
	}
	got, err := Decode(data)
	if err != nil {
		t.Fatal(err)
	}
	if got.Meta != sample().Meta || string(got.Body().Bytes) != "hello" {
		t.Errorf("got %+v with body %q", got.Meta, got.Body().Bytes)
	}
}

func TestDecodeRefusesEveryTruncation(t *testing.T) {
	data := encode(sample())
	for n := range len(data) {
		if _, err := Decode(data[:n]); err == nil {
			t.Errorf("the first %d of %d bytes were accepted", n, len(data))
		}
	}
}

func TestDecodeRefusesWhatCouldNotBeServed(t *testing.T) {
	for name, spoil := range map[string]func(*Object){
		"a head that splits the response": func(o *Object) { o.Head = "A: b\r\n\r\nHTTP/1.1 200 OK\r\n" },
		"a line feed in a trailer":        func(o *Object) { o.Trailer = "A: b\nc\r\n" },
		"an interim status":               func(o *Object) { o.Status = 101 },
		"a negative size":                 func(o *Object) { o.Size = -5 },
		"a body beside chunks":            func(o *Object) { o.Size = ChunkSize + 1 },
		"an unknown kind":                 func(o *Object) { o.Kind = 9 },
	} {
		o := sample()
		spoil(o)
		if _, err := Decode(encode(o)); err == nil {
			t.Errorf("%s was accepted", name)
		}
	}
}

func TestEncodableAgreesWithDecode(t *testing.T) {
	o := sample()
	o.Tags = ""
	room := maxMeta - len(o.AppendMeta(nil))
	for extra, want := range []bool{true, false} {
		o.Tags = strings.Repeat("t", room+extra)
		if _, err := Decode(encode(o)); o.Encodable() != want || (err == nil) != want {
			t.Errorf("%d over the bound: Encodable is %v, Decode gives %v", extra, o.Encodable(), err)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(encode(sample()))
	f.Add(encode(sample().NewChunk(3, []byte("piece"))))
	f.Fuzz(func(t *testing.T, data []byte) {
		if o, err := Decode(data); err == nil && !bytes.Equal(encode(o), data) {
			t.Errorf("%x encodes again as %x", data, encode(o))
		}
	})
}
