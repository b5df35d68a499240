package e2e

import (
	"cmp"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"goifd/internal/rig/pcscd"
)

func filesUnder(t *testing.T, folder string) (files []string) {
	t.Helper()
	noError(t, fs.WalkDir(os.DirFS(folder), ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			files = append(files, path)
		}
		return err
	}))
	return files
}

// pathWithoutGo returns a folder with the system's programs, but for Go.
func pathWithoutGo(t *testing.T) string {
	t.Helper()
	folder := t.TempDir()
	pcscd.Run(t, "sh", "-ec", `ln -s /usr/bin/* "$0"; rm -f "$0/go"`, folder)
	return folder
}

// checkLinks follows every link in the pages of a manual to its file and heading.
func checkLinks(t *testing.T, manual string) {
	t.Helper()
	link, heading := regexp.MustCompile(`\]\(([^):#]*)#?([^):]*)\)`), regexp.MustCompile(`(?m)^#+ (.*)`)
	dropped := regexp.MustCompile(`[^\pL\pN_ -]`)
	links := 0
	for _, page := range filesUnder(t, manual) {
		if filepath.Ext(page) != ".md" {
			continue
		}
		text, err := os.ReadFile(filepath.Join(manual, page))
		noError(t, err)
		for _, m := range link.FindAllStringSubmatch(string(text), -1) {
			links++
			path := filepath.Join(manual, filepath.Dir(page), cmp.Or(m[1], filepath.Base(page)))
			_, err := os.Stat(path)
			target, _ := os.ReadFile(path) // a folder has no headings
			if err != nil || m[2] != "" && !slices.ContainsFunc(heading.FindAllStringSubmatch(string(target), -1), func(h []string) bool {
				return strings.ReplaceAll(dropped.ReplaceAllString(strings.ToLower(h[1]), ""), " ", "-") == m[2]
			}) {
				t.Errorf("%s has the dead link %s", page, m[0][1:])
			}
		}
	}
	if links == 0 {
		t.Error("the manual has no links")
	}
}

func TestMakeInstallAndUninstallFromAFreshClone(t *testing.T) {
	clone, stage, prefix := filepath.Join(t.TempDir(), "another folder"), t.TempDir(), t.TempDir()
	pcscd.Run(t, "git", "-c", "safe.directory=*", "clone", "--quiet", pcscd.Root(), clone)
	d := freshMachine(t, pcscd.Options{Bundles: []pcscd.Bundle{}})
	run := func(args ...string) { pcscd.Make(t, clone, args...) }

	// As under sudo, whose PATH lacks Go.
	withoutGo := []string{"PATH=" + pathWithoutGo(t), "make", "-s", "-C", clone, "install", "DESTDIR=" + stage, "PREFIX=/opt"}
	if out, err := pcscd.Try(t, "", "env", withoutGo...); err == nil || !strings.Contains(out, `Run "make" first`) {
		t.Errorf("installing what was never built: %v\n%s", err, out)
	}
	run()
	if out := pcscd.Run(t, "env", withoutGo...); out != "" {
		t.Errorf("installing without Go printed:\n%s", out)
	}
	oldGo := pathWithoutGo(t)
	noError(t, os.Symlink("false", oldGo+"/go"))
	pcscd.Run(t, "env", slices.Concat([]string{"SUDO_USER=someone", "PATH=" + oldGo}, withoutGo[1:])...)
	checkLinks(t, filepath.Join(stage, "opt/share/doc/goifd"))
	for _, file := range []string{
		"opt/bin/goifd", pcscd.Library[1:], "etc/goifd.toml", "opt/share/man/man1/goifd.1", "opt/share/bash-completion/completions/goifd",
		"usr/lib/udev/rules.d/92-goifd-usb.rules", "usr/lib/udev/rules.d/92-goifd-serial.rules",
	} {
		if !slices.Contains(filesUnder(t, stage), file) {
			t.Errorf("%s was not installed", file)
		}
	}
	run("uninstall", "DESTDIR="+stage, "PREFIX=/opt")
	if left := slices.Concat(filesUnder(t, stage), filesUnder(t, pcscd.DriversDir)); len(left) > 0 {
		t.Errorf("left behind: %q", left)
	}

	// For real, but with every folder private to the test.
	place := []string{"PREFIX=" + prefix, "UDEV_RULES_DIR=" + stage, "SYSTEMD_UNIT_DIR=" + stage}
	after := func(target string, slots int) {
		t.Helper()
		run(append(place, target)...)
		d.Restart(t)
		pcscd.WaitReaders(t, "", slots)
	}
	after("install", 0)
	pcscd.Run(t, prefix+"/bin/goifd", "add", "virtual")
	writeText(t, "/etc/goifd.toml", "trace = true\n")
	after("uninstall", 0)
	after("install", 3)
	if settings, err := os.ReadFile("/etc/goifd.toml"); string(settings) != "trace = true\n" {
		t.Errorf("the settings became %q, %v", settings, err)
	}
}

func TestLintianFindsNoError(t *testing.T) {
	dist := t.TempDir()
	pcscd.Make(t, pcscd.Root(), "deb", "OUT="+t.TempDir(), "DIST="+dist)
	out := pcscd.Run(t, "lintian", "--fail-on", "error", filepath.Join(dist, filesUnder(t, dist)[0]))
	for line := range strings.Lines(out) {
		if strings.Contains(line, "manual-page") || strings.Contains(line, "groff") {
			t.Error(line)
		}
	}
}
