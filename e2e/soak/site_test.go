package soak

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/fnv"
	"math/rand/v2"
	"strings"
	"sync/atomic"
)

const (
	mainHost  = "example.test"
	otherHost = "other.test"

	pageCount  = 600
	folderSize = 10
	tagCount   = 50
	// Purges aim at the pages below this, so that the rest live long enough to reach the disk.
	purgedPages = pageCount / 2

	chunkSize = 256 << 10
	blockSize = 4 << 10
)

// privacy is how the origin says that a response is for one user.
type privacy int

const (
	public privacy = iota
	markedPrivate
	setsCookie
	privateWithCookie // public for a visitor who has none
	onlyByCookie      // no lifetime, so that nothing but the request's cookie tells
	onlyByAuthorization
	privacies
)

type page struct {
	id              int
	host, path, tag string
	size            int
	cacheControl    string
	privacy         privacy

	text, gzipped, varies, undeclared, hasETag, flaky bool

	version atomic.Int64
}

func (p *page) url() string { return "http://" + p.host + p.path }

func (p *page) folder() string { return p.path[:strings.LastIndexByte(p.path, '/')+1] }

// site is what the origin serves.
type site struct {
	pages []*page
	// clock numbers the origin's requests.
	clock atomic.Int64
	// prose and noise are what text and binary bodies are cut from.
	prose, noise []byte
}

func newRand(seed uint64, stream string) *rand.Rand {
	return rand.New(rand.NewPCG(seed, hash(stream)))
}

func hash(text string) uint64 {
	h := fnv.New64a()
	h.Write([]byte(text))
	return h.Sum64()
}

func pick[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

func chance(r *rand.Rand, percent float64) bool { return 100*r.Float64() < percent }

func newSite(seed uint64) *site {
	r, s := newRand(seed, "site"), &site{}
	words := strings.Fields("assam bancha ceylon darjeeling genmaicha hojicha keemun lapsang matcha oolong puerh sencha")
	for len(s.prose) < 16*blockSize {
		s.prose = append(append(s.prose, pick(r, words...)...), ' ')
	}
	for len(s.noise) < 64*blockSize {
		s.noise = binary.LittleEndian.AppendUint64(s.noise, r.Uint64())
	}
	for id := range pageCount {
		s.pages = append(s.pages, newPage(r, id))
	}
	return s
}

func newPage(r *rand.Rand, id int) *page {
	p := &page{
		id: id, host: mainHost, path: fmt.Sprintf("/f%d/p%d", id/folderSize, id),
		tag:  fmt.Sprintf("t%d-%d", id/purgedPages, id%tagCount),
		size: pageSize(r, id), varies: chance(r, 15), undeclared: chance(r, 25), hasETag: chance(r, 85), flaky: chance(r, 30),
		cacheControl: pick(r, "max-age=600", "max-age=600", "max-age=600", "max-age=600", "max-age=600", "max-age=600",
			"max-age=600, stale-while-revalidate=600", "max-age=600, stale-if-error=600",
			"max-age=1, stale-while-revalidate=600", "max-age=1, stale-if-error=600", "max-age=2, must-revalidate",
			pick(r, "no-cache", "no-store")),
	}
	if id%30 == 29 {
		p.host = otherHost
	}
	p.text = chance(r, 50) && p.size < 2*chunkSize
	p.gzipped = p.text && p.size < chunkSize/4 && chance(r, 25)
	if id%8 == 3 {
		p.privacy, p.hasETag = 1+privacy(id/8)%(privacies-1), true
	}
	p.version.Store(1)
	return p
}

// pageSize goes by the id, so that every seed makes about as much work.
func pageSize(r *rand.Rand, id int) int {
	switch {
	case id%150 == 40:
		return 3<<20 + r.IntN(3<<20) // more than memory holds
	case id%40 == 17:
		return chunkSize + r.IntN(4*chunkSize)
	case id%40 == 22:
		return pick(r, 0, 1, chunkSize-1, chunkSize, chunkSize+1, 2*chunkSize)
	case id%5 == 1:
		return 16<<10 + r.IntN(112<<10)
	case id%5 == 4:
		return 100 + r.IntN(400) // for BigHash
	default:
		return 500 + r.IntN(12<<10)
	}
}

// The origin sends labelField with every body, and checkedField instead when it only vouches for one.
const (
	labelField   = "X-Label"
	checkedField = "X-Checked"

	nobody     = "-"
	noLanguage = "-"
)

// label is what a response says about itself.
type label struct {
	page           int
	language, user string
	version        int64
	// fetch is the origin's clock when the request for this response came.
	fetch int64
}

// name is the same for two labels exactly if their bodies are.
func (l label) name() string {
	return fmt.Sprintf("%d/%s/%s/%d", l.page, l.language, l.user, l.version)
}

func (l label) etag() string { return `"` + l.name() + `"` }

const labelFormat = "page %d in %s for %s version %d fetch %d"

func (l label) String() string {
	return fmt.Sprintf(labelFormat, l.page, l.language, l.user, l.version, l.fetch)
}

func parseLabel(text string) (l label, err error) {
	_, err = fmt.Sscanf(text, labelFormat, &l.page, &l.language, &l.user, &l.version, &l.fetch)
	return l, err
}

// body makes bytes [from, to) of the body with a label. Each block opens with the label's name and its own offset.
func (s *site) body(l label, from, to int) []byte {
	filler := s.noise
	if s.pages[l.page].text {
		filler = s.prose
	}
	name, first := l.name(), from-from%blockSize
	body := make([]byte, 0, to-first+blockSize)
	for offset := first; offset < to; offset += blockSize {
		line := fmt.Sprintf("%s at %d\n", name, offset)
		body = append(body, line...)
		body = append(body, filler[hash(line)%uint64(len(filler)-blockSize):][:blockSize-len(line)]...)
	}
	return body[from-first : to-first]
}

// difference says how got, which begins at offset, differs from want.
func difference(got, want []byte, offset int) string {
	at := 0
	for at < min(len(got), len(want)) && got[at] == want[at] {
		at++
	}
	block := got[max(0, at-(offset+at)%blockSize):]
	line, _, _ := bytes.Cut(block[:min(len(block), 60)], []byte("\n"))
	return fmt.Sprintf("%d bytes for %d, differing from offset %d on, in a block that opens with %q", len(got), len(want), offset+at, line)
}
