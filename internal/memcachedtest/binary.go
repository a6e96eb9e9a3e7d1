package memcachedtest

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"time"
)

// launcher runs the unpacked program with the unpacked libraries.
const launcher = `#!/bin/sh
root=${0%/*}
for dir in "$root"/usr/lib/*-linux-* "$root"/lib/*-linux-*; do
	LD_LIBRARY_PATH=$dir${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}
done
export LD_LIBRARY_PATH
exec "$root/usr/bin/memcached" "$@"
`

const downloadTimeout = 5 * time.Minute

var findOnce = sync.OnceValues(find)

// Binary returns the path of a Memcached program: the one on PATH, or else
// Debian's, which it unpacks into the user's cache folder without root.
func Binary() (string, error) { return findOnce() }

func find() (string, error) {
	if path, err := exec.LookPath("memcached"); err == nil {
		return path, nil
	}
	path, err := findCached()
	if err != nil {
		install := "install your system's memcached package"
		if runtime.GOOS == "darwin" {
			install = "run `brew install memcached`"
		}
		return "", fmt.Errorf("the tests need memcached on PATH: %s (fetching it failed: %w)", install, err)
	}
	return path, nil
}

func findCached() (string, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	dir := filepath.Join(cache, "terrace-test")
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return "", err
	}
	// `go test` runs packages side by side: one fetches, and the others wait here.
	lock, err := os.Create(filepath.Join(dir, "lock"))
	if err != nil {
		return "", err
	}
	defer lock.Close()
	for err = syscall.EINTR; errors.Is(err, syscall.EINTR); {
		err = syscall.Flock(int(lock.Fd()), syscall.LOCK_EX)
	}
	if err != nil {
		return "", err
	}

	ctx, cancel := context.WithTimeout(context.Background(), downloadTimeout)
	defer cancel()
	root := filepath.Join(dir, "memcached-"+runtime.GOARCH)
	path := filepath.Join(root, "memcached")
	if _, err := run(ctx, dir, path, "-V"); err == nil {
		return path, nil
	}
	if err := obtain(ctx, root); err != nil {
		return "", err
	}
	_, err = run(ctx, dir, path, "-V")
	return path, err
}

// obtain unpacks Memcached at root. The launcher comes last, so that an interrupted run leaves none.
func obtain(ctx context.Context, root string) error {
	work := root + ".download"
	defer os.RemoveAll(work)
	if err := errors.Join(os.RemoveAll(root), os.RemoveAll(work)); err != nil {
		return err
	}
	lists := filepath.Join(work, "lists")
	if err := os.MkdirAll(filepath.Join(lists, "partial"), 0o700); err != nil {
		return err
	}
	if download(ctx, work) != nil {
		// The system's package lists are missing or old, and only root may update those.
		private := []string{"-o", "Dir::State::Lists=" + lists, "-o", "Dir::Cache=" + work}
		if _, err := run(ctx, work, "apt-get", append(private, "update")...); err != nil {
			return err
		}
		if err := download(ctx, work, private...); err != nil {
			return err
		}
	}
	files, err := os.ReadDir(work)
	if err != nil {
		return err
	}
	for _, file := range files {
		if filepath.Ext(file.Name()) != ".deb" {
			continue
		}
		if _, err := run(ctx, work, "dpkg", "-x", file.Name(), root); err != nil {
			return err
		}
	}
	return os.WriteFile(filepath.Join(root, "memcached"), []byte(launcher), 0o700)
}

// download fetches Memcached's package, and those of the libraries that the system lacks.
func download(ctx context.Context, dir string, options ...string) error {
	apt := func(args ...string) (string, error) { return run(ctx, dir, "apt-get", append(args, options...)...) }
	plan, err := apt("install", "--simulate", "--no-install-recommends", "memcached")
	if err != nil {
		return err
	}
	args := []string{"download", "memcached"}
	for line := range strings.Lines(plan) {
		if strings.HasPrefix(line, "Inst lib") {
			args = append(args, strings.Fields(line)[1])
		}
	}
	_, err = apt(args...)
	return err
}

// run returns a command's output, or an error of one line.
func run(ctx context.Context, dir, name string, args ...string) (string, error) {
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Dir = dir
	cmd.Env = append(os.Environ(), "LC_ALL=C")
	cmd.WaitDelay = time.Second
	output, err := cmd.CombinedOutput()
	text := strings.TrimSpace(string(output))
	if err != nil && text != "" {
		err = fmt.Errorf("%s: %w: %s", name, err, text[strings.LastIndexByte(text, '\n')+1:])
	}
	return text, err
}
