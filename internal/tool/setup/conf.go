package setup

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"goifd/internal/base/text"
	"goifd/internal/tool/bundle"
)

// Entry is one reader of reader.conf.d, whichever its driver.
type Entry struct {
	Reader
	Library string
	File    string

	lines []int // from zero
}

// Ours reports whether the entry loads goifd.
func (s System) Ours(e Entry) bool {
	path := s.Path(e.Library)
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	return filepath.Base(path) == filepath.Base(bundle.Library)
}

// Entries reads reader.conf.d as pcscd does. Each fault is one that makes pcscd exit at its start.
func (s System) Entries() (entries []Entry, faults []error) {
	files, err := s.confFiles()
	if err != nil {
		return nil, []error{err}
	}
	for _, file := range files {
		content, err := os.ReadFile(s.Path(file))
		if err == nil {
			var more []Entry
			more, err = s.parseConf(file, string(content))
			entries = append(entries, more...)
		}
		if err != nil {
			faults = append(faults, err)
		}
	}
	return entries, faults
}

// confFiles includes editors' backups, as pcscd does, but no hidden file and no link.
// They come in the folder's own order, in which pcscd numbers their readers.
func (s System) confFiles() ([]string, error) {
	folder, err := os.Open(s.Path(ConfFolder))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer folder.Close()
	all, err := folder.ReadDir(0)
	var files []string
	for _, f := range all {
		if f.Type().IsRegular() && !strings.HasPrefix(f.Name(), ".") {
			files = append(files, filepath.Join(ConfFolder, f.Name()))
		}
	}
	return files, err
}

const bareValue = `[A-Za-z0-9=\\/._@:-]+`

var (
	confToken = regexp.MustCompile(`#.*|"[^"]*"?|'[^']*'?|` + bareValue + `|[^ \t]`)
	isBare    = regexp.MustCompile(`^` + bareValue + `$`).MatchString
	confKeys  = []string{"FRIENDLYNAME", "DEVICENAME", "LIBPATH", "CHANNELID"}
)

// parseConf returns the file's entries, faulty ones too, and its first fault.
func (s System) parseConf(file, content string) (entries []Entry, fault error) {
	values, lines := map[string]string{}, []int{}
	for number, line := range strings.Split(content, "\n") {
		note := func(err error) {
			if fault == nil && err != nil {
				fault = fmt.Errorf("%s: line %d: %w", file, number+1, err)
			}
		}
		tokens, err := confTokens(line)
		note(err)
		for pair := range slices.Chunk(tokens, 2) {
			note(s.checkPair(pair, values))
			if len(pair) == 2 {
				values[pair[0]], lines = pair[1], append(lines, number)
			}
			// pcscd takes an entry as soon as it can; a later line belongs to the next.
			if values["FRIENDLYNAME"] != "" && values["LIBPATH"] != "" && values["DEVICENAME"]+values["CHANNELID"] != "" {
				r := Reader{strings.Trim(values["FRIENDLYNAME"], `"`), unquote(values["DEVICENAME"])}
				entries = append(entries, Entry{r, values["LIBPATH"], file, lines})
				values, lines = map[string]string{}, nil
			}
		}
	}
	return entries, fault
}

// unquote does to a DEVICENAME what the driver does, since pcscd leaves the quotes on.
func unquote(s string) string {
	if len(s) >= 2 && (s[0] == '"' || s[0] == '\'') && s[len(s)-1] == s[0] {
		return s[1 : len(s)-1]
	}
	return s
}

func confTokens(line string) (tokens []string, err error) {
	for _, token := range confToken.FindAllString(line, -1) {
		switch {
		case token[0] == '#':
		case token[0] == '"' || token[0] == '\'' || isBare(token):
			tokens = append(tokens, token)
		case err != nil:
		case token == "\r":
			err = errors.New("the line ends in CR LF; pcscd needs LF alone")
		case token == "\uFEFF":
			err = errors.New("the file starts with a byte-order mark")
		case text.Stray(token) != nil:
			err = text.Stray(token)
		default:
			err = fmt.Errorf("%q may only stand inside double quotes", token)
		}
	}
	return tokens, err
}

func (s System) checkPair(pair []string, seen map[string]string) error {
	key := pair[0]
	switch {
	case !slices.Contains(confKeys, key):
		return fmt.Errorf("%w A value with spaces goes in double quotes", text.Unknown("key", key, confKeys))
	case len(pair) < 2:
		return fmt.Errorf("%s has no value", key)
	case seen[key] != "":
		return fmt.Errorf("%s comes again before the entry has a name, a device and a library", key)
	case key == "LIBPATH" || key == "DEVICENAME" && !strings.Contains(pair[1], ":"):
		if _, err := os.Stat(s.Path(filepath.Join("/", pair[1]))); errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("%s %s does not exist", key, pair[1])
		}
	}
	return nil
}
