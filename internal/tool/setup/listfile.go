package setup

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"goifd/internal/base/text"
)

const (
	listVersion = 1
	listHeading = "# Kept by \"goifd add\" and \"goifd remove\". After an edit, run \"goifd sync\".\nversion = 1\n"
)

type listFile struct {
	Version int      `toml:"version,omitempty"`
	Readers []Reader `toml:"reader,omitempty"`
}

// Added returns the list, which is empty if it has no file.
func (s System) Added() ([]Reader, error) {
	_, list, err := s.readList()
	return list, err
}

func (s System) readList() (content string, list []Reader, err error) {
	if content, err = text.ReadFile(s.Path(ListFile)); errors.Is(err, fs.ErrNotExist) {
		return "", nil, nil
	} else if err != nil {
		return "", nil, err
	}
	if list, err = parseList(content); err != nil {
		return "", nil, fmt.Errorf("%s: %w", ListFile, err)
	}
	return content, list, nil
}

func parseList(content string) ([]Reader, error) {
	file := listFile{Version: listVersion}
	err := toml.NewDecoder(strings.NewReader(content)).DisallowUnknownFields().Decode(&file)
	if file.Version != listVersion {
		return nil, fmt.Errorf("this goifd reads only version = %d", listVersion)
	}
	if err != nil {
		return nil, explainList(content, err)
	}
	for i, r := range file.Readers {
		if err := r.Check(); err != nil {
			return nil, fmt.Errorf("reader %d: %w", i+1, err)
		}
	}
	return file.Readers, nil
}

// explainList rewords the decoder's errors, which speak of Go's types and of single bytes.
func explainList(content string, err error) error {
	if unknown, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		number, _ := unknown.Errors[0].Position()
		key := unknown.Errors[0].Key()
		return fmt.Errorf("line %d: %w", number, text.NoneOf("key", key[len(key)-1], []string{"version", "reader", "name", "device"}))
	}
	syntax := toml.Unmarshal([]byte(content), new(map[string]any))
	err = cmp.Or(syntax, err)
	var where, line string
	if located, ok := errors.AsType[*toml.DecodeError](err); ok {
		number, _ := located.Position()
		where, line = fmt.Sprintf("line %d: ", number), text.Line(content, number)
	}
	key, _, _ := strings.Cut(strings.ToLower(line), "=")
	switch key = strings.Trim(key, " \t\"'"); {
	case syntax != nil:
		return fmt.Errorf("%s%w", where, cmp.Or(text.Stray(line), err))
	case key == "version":
		return fmt.Errorf("%swrite version = %d, without quotes", where, listVersion)
	case key == "name" || key == "device":
		return fmt.Errorf("%sthe %s must be text in quotes", where, key)
	}
	return fmt.Errorf("%seach reader is a [[reader]] table, in double brackets, with a name and a device in quotes", where)
}

// formatList returns the text of a list. old is the text that it had, whose comments and layout stay.
func formatList(old string, list []Reader) (string, error) {
	if strings.TrimSpace(old) == "" {
		old = listHeading
	}
	was, err := parseList(old)
	if err != nil {
		return "", err
	}
	var kept, comments strings.Builder
	table := -1
	for line := range strings.Lines(strings.TrimRight(old, "\n") + "\n") {
		code, comment := text.CutComment(line)
		if code = strings.TrimSpace(code); strings.HasPrefix(code, "[[") {
			table++
		}
		comments.WriteString(comment)
		if table >= 0 && table < len(was) && !slices.Contains(list, was[table]) && (code != "" || comment == "") {
			line = comment
		}
		kept.WriteString(line)
	}
	added := slices.DeleteFunc(slices.Clone(list), func(r Reader) bool { return slices.Contains(was, r) })
	content, err := withTables(kept.String(), added)
	if read, failure := parseList(content); failure != nil || !slices.Equal(read, list) { // TOML has other ways to write tables
		return withTables(fmt.Sprintf("%sversion = %d\n", &comments, listVersion), list)
	}
	return content, err
}

func withTables(content string, list []Reader) (string, error) {
	tables, err := toml.Marshal(listFile{Readers: list})
	return strings.TrimRight(strings.TrimRight(content, "\n")+"\n\n"+string(tables), "\n") + "\n", err
}
