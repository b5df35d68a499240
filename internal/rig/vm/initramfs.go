package vm

import (
	"bytes"
	_ "embed"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

//go:embed init.sh
var initScript string

// writeInitramfs appends this run's scripts to the cached archive: the kernel unpacks both.
func writeInitramfs(dir, image string, env map[string]string, args []string) error {
	job, err := jobScript(env, args)
	if err != nil {
		return err
	}
	var names strings.Builder
	for name, text := range map[string]string{
		"init":         initScript,
		"job":          job,
		"job-settings": "MODULES=" + quote(filepath.Join(image, "lib/modules")),
	} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o755); err != nil {
			return err
		}
		fmt.Fprintln(&names, name)
	}
	cached, err := os.ReadFile(filepath.Join(image, "initramfs.cpio"))
	if err != nil {
		return err
	}
	archive := bytes.NewBuffer(cached)
	cpio := exec.Command("cpio", "--quiet", "-o", "-H", "newc")
	cpio.Dir, cpio.Stdin, cpio.Stdout, cpio.Stderr = dir, strings.NewReader(names.String()), archive, os.Stderr
	if err := cpio.Run(); err != nil {
		return fmt.Errorf("cpio: %w", err)
	}
	return os.WriteFile(filepath.Join(dir, "initramfs"), archive.Bytes(), 0o644)
}

// jobScript returns a script that starts this test binary, in the same folder.
func jobScript(env map[string]string, args []string) (string, error) {
	self, err := os.Executable()
	if err != nil {
		return "", err
	}
	wd, err := os.Getwd()
	if err != nil {
		return "", err
	}
	words := []string{"cd", quote(wd), "&&", "exec", "env", "HOME=/root", "TMPDIR=/run/tmp", "LANG=C.UTF-8"}
	for _, variable := range os.Environ() {
		if strings.HasPrefix(variable, "GOIFD_") {
			words = append(words, quote(variable))
		}
	}
	for name, value := range env {
		words = append(words, quote(name+"="+value))
	}
	words = append(words, quote(self))
	for _, arg := range args {
		words = append(words, quote(arg))
	}
	return strings.Join(words, " "), nil
}

func quote(word string) string { return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'" }
