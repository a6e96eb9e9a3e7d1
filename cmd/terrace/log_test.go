package main

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/terrace-cache/terrace/internal/config"
)

func TestOnlyRepeatedFaultsAreSampled(t *testing.T) {
	file, err := os.Create(filepath.Join(t.TempDir(), "log"))
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	const repeats = 500
	log := newLogger(config.Log{Level: "info", Format: "auto"}, file)
	for range repeats {
		log.Error("repeated")
	}
	for range repeats {
		log.Info("purge")
	}
	log.Error("rare")
	log.Debug("detail")

	written, _ := os.ReadFile(file.Name())
	count := func(message string) int { return strings.Count(string(written), `"msg":"`+message+`"`) }
	if n := count("repeated"); n < sampleFirst || n > repeats/2 {
		t.Errorf("%d of %d repeated errors were logged", n, repeats)
	}
	for message, want := range map[string]int{"purge": repeats, "rare": 1, "detail": 0} {
		if count(message) != want {
			t.Errorf("%q was logged %d times, want %d", message, count(message), want)
		}
	}
}

func TestALogThatNothingReadsHoldsNobodyUpAndCountsItsLosses(t *testing.T) {
	reader, writer, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer reader.Close()
	defer writer.Close()
	const total = 3 * maxWaitingLines
	log := newLogger(config.Log{Level: "info", Format: "json"}, writer)
	for range total {
		log.Info("purge")
	}

	_ = reader.SetReadDeadline(time.Now().Add(30 * time.Second))
	for lines, kept := json.NewDecoder(reader), 0; ; kept++ {
		var line struct {
			Msg   string
			Lines int
		}
		if err := lines.Decode(&line); err != nil {
			t.Fatal(err)
		}
		if line.Msg != "purge" {
			if kept < maxWaitingLines || kept+line.Lines != total {
				t.Errorf("%d of %d lines were kept, and then came %+v", kept, total, line)
			}
			return
		}
	}
}
