package setup

import (
	"errors"
	"fmt"
	"os"
	"strings"
)

// retired starts a line of reader.conf that waits for the driver to come back.
const retired = "#goifd-removed# "

// Sync makes every file agree with the list, as is needed after an installation or an upgrade.
func (s System) Sync() error {
	return s.locked(func() error {
		var files []file
		list, err := s.Added()
		if err == nil {
			files, err = s.render(list)
		}
		return errors.Join(err, s.writeAll(files), s.MakeStateFolder(), s.editConf(s.revive))
	})
}

// Retire readies the machine for the driver's removal, after which any entry that names the library
// would stop pcscd. The list stays, and entries written by hand become comments, for Sync to restore.
func (s System) Retire() error {
	return s.locked(func() error {
		return errors.Join(s.write(file{path: ConfFile}), s.write(file{path: RulesFile}), s.editConf(s.retire))
	})
}

func (s System) editConf(edit func(path, content string) (string, error)) error {
	paths, err := s.confFiles()
	for _, path := range paths {
		content, failure := os.ReadFile(s.Path(path))
		if failure == nil {
			var edited string
			if edited, failure = edit(path, string(content)); failure == nil && edited != string(content) {
				failure = s.write(file{path, []byte(edited)})
			}
		}
		err = errors.Join(err, failure)
	}
	return err
}

func (s System) retire(path, content string) (string, error) {
	entries, _ := s.parseConf(path, content) // a faulty file is no better for naming a missing library
	lines := strings.Split(content, "\n")
	for _, e := range entries {
		if s.Ours(e) {
			for _, n := range e.lines {
				lines[n] = retired + strings.TrimPrefix(lines[n], retired)
			}
		}
	}
	// pcscd checks the library of an unfinished entry too.
	for n, line := range lines {
		if tokens, _ := confTokens(line); len(tokens) == 2 && tokens[0] == "LIBPATH" && s.Ours(Entry{Library: tokens[1]}) {
			lines[n] = retired + line
		}
	}
	return strings.Join(lines, "\n"), nil
}

func (s System) revive(path, content string) (string, error) {
	revived := strings.ReplaceAll("\n"+content, "\n"+retired, "\n")[1:]
	if _, fault := s.parseConf(path, revived); fault != nil && revived != content {
		return "", fmt.Errorf("the lines that start with %q stay comments, since they would stop pcscd: %w", retired, fault)
	}
	return revived, nil
}
