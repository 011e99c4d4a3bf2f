// Package textfile reads files that people write, as their editors save them, and replaces files atomically.
package textfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"unicode/utf8"

	"github.com/dustin/go-humanize"
	"golang.org/x/text/encoding/unicode"
)

// ReadBytes returns a file's content, if it is at most limit bytes long.
// Errors name the file.
func ReadBytes(path string, limit int) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, cause(err))
	}
	defer file.Close()
	content, err := io.ReadAll(io.LimitReader(file, int64(limit)+1))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, cause(err))
	}
	if len(content) > limit {
		return nil, fmt.Errorf("%s: larger than the limit of %s", path, humanize.IBytes(uint64(limit)))
	}
	return content, nil
}

func cause(err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return pathErr.Err
	}
	return err
}

// Blame puts a file's name before each line of an error that lists its problems.
func Blame(path string, problems error) error {
	return errors.New(path + ": " + strings.ReplaceAll(problems.Error(), "\n", "\n"+path+": "))
}

// Read is ReadBytes followed by Decode.
func Read(path string, limit int) (string, error) {
	content, err := ReadBytes(path, limit)
	if err != nil {
		return "", err
	}
	text, err := Decode(content)
	if err != nil {
		return "", fmt.Errorf("%s: %w", path, err)
	}
	return text, nil
}

// ReadSecret returns a file's text without the line end that editors add.
func ReadSecret(path string) (string, error) {
	text, err := Read(path, 1<<20)
	return strings.TrimRight(text, "\n"), err
}

var lineEnds = strings.NewReplacer("\r\n", "\n", "\r", "\n")

// Decode returns content as UTF-8 with \n line ends. It takes UTF-8, and UTF-16
// with a byte-order mark. A code page cannot be told from the bytes, so it is refused.
func Decode(content []byte) (string, error) {
	if bytes.HasPrefix(content, []byte("\xff\xfe")) || bytes.HasPrefix(content, []byte("\xfe\xff")) {
		decoded, err := unicode.UTF16(unicode.LittleEndian, unicode.ExpectBOM).NewDecoder().Bytes(content)
		if err != nil || bytes.ContainsRune(decoded, utf8.RuneError) {
			return "", errors.New("damaged UTF-16; save it as UTF-8")
		}
		content = decoded
	}
	text := lineEnds.Replace(strings.TrimLeft(string(content), "\ufeff"))
	number := 0
	for line := range strings.Lines(text) {
		number++
		if strings.ContainsRune(line, 0) {
			return "", fmt.Errorf("line %d: holds a NUL byte, as binary files and unmarked UTF-16 do; save it as UTF-8", number)
		}
		if !utf8.ValidString(line) {
			return "", fmt.Errorf("line %d: not UTF-8, perhaps a legacy code page; save it as UTF-8", number)
		}
	}
	return text, nil
}
