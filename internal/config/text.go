package config

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// maxFileSize bounds a config file, and a file that holds a secret.
const maxFileSize = 4 << 20

// readText returns a file as UTF-8 with LF line ends, however it was saved.
// Bytes of a legacy code page become U+FFFD, which does no harm in a comment
// and is refused in a value.
func readText(path string) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, maxFileSize+1))
	if err != nil {
		return "", err
	}
	if len(data) > maxFileSize {
		return "", fmt.Errorf("%s is larger than %s", path, Size(maxFileSize))
	}
	if data, err = detectEncoding(data).NewDecoder().Bytes(data); err != nil {
		return "", fmt.Errorf("%s: %w", path, err)
	}
	// Files that were joined have a byte-order mark in the middle, and DOS tools end theirs with Ctrl-Z.
	tidy := strings.NewReplacer("\ufeff", "", "\r\r\n", "\n", "\r\n", "\n", "\r", "\n")
	return strings.TrimRight(tidy.Replace(string(data)), "\x1a"), nil
}

// detectEncoding goes by the byte-order mark, or else by where the zero bytes
// of the first character lie, since TOML starts with an ASCII one.
func detectEncoding(data []byte) encoding.Encoding {
	starts := func(prefix string) bool { return bytes.HasPrefix(data, []byte(prefix)) }
	switch {
	case len(data) < 2:
		return unicode.UTF8
	case starts("\xff\xfe\x00\x00"), bytes.HasPrefix(data[1:], []byte{0, 0, 0}):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case starts("\x00\x00"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case starts("\xff\xfe"), data[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case starts("\xfe\xff"), data[0] == 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return unicode.UTF8
}
