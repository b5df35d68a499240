package setup

import (
	"cmp"
	"fmt"
	"math"
	"os"
	"os/user"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"time"

	"goifd/internal/settings/config"
)

// account returns the user that pcscd 2.4 and later runs as, with its primary group first; or root.
func account() (uid int, gids []int) {
	u, err := user.Lookup("pcscd")
	if err != nil {
		return 0, nil
	}
	groups, _ := u.GroupIds() // the primary group is enough to go on
	return numbers(u.Uid)[0], numbers(u.Gid + " " + strings.Join(groups, " "))
}

func numbers(s string) (list []int) {
	for field := range strings.FieldsSeq(s) {
		n, _ := strconv.Atoi(field) // the kernel and the C library write only numbers here
		list = append(list, n)
	}
	return list
}

// Daemon is pcscd as it runs or, if it does not, as it would.
type Daemon struct {
	PID      int // 0 if it is not running
	Started  time.Time
	UID      int
	Settings string // the value of GOIFD_CONFIG; empty for the default file

	system       System
	gids         []int
	capabilities uint64   // the effective ones
	environment  []string // nil if it is stopped, or not ours to look into
}

var (
	statusIDs    = regexp.MustCompile(`(?s)^Name:\tpcscd\n.*\nState:\t[^Z].*\nUid:\t\d+\t(\d+).*\nGid:\t\d+\t(\d+).*\nGroups:\t([\d ]*).*\nCapEff:\t(\w+)`)
	noCapability = regexp.MustCompile(`(?m)^\s*CapabilityBoundingSet=\s*$`)
)

// Daemon looks for pcscd, without starting it.
func (s System) Daemon() Daemon {
	const pidFile = "/run/pcscd/pcscd.pid"
	d := Daemon{system: s}
	content, _ := os.ReadFile(s.Path(pidFile)) // absent while it is stopped
	pid, _ := strconv.Atoi(strings.Trim(string(content), "\n\x00"))
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	ids := statusIDs.FindStringSubmatch(string(status))
	if info, err := os.Stat(s.Path(pidFile)); ids != nil && err == nil {
		d.PID, d.Started, d.UID, d.gids = pid, info.ModTime(), numbers(ids[1])[0], numbers(ids[2]+" "+ids[3])
		d.capabilities, _ = strconv.ParseUint(ids[4], 16, 64) // the kernel writes hex
		if environment, err := os.ReadFile(fmt.Sprintf("/proc/%d/environ", pid)); err == nil {
			d.environment = strings.Split(string(environment), "\x00")
		}
	} else if d.UID, d.gids = account(); d.UID == 0 && !noCapability.MatchString(s.serviceFiles()) {
		d.capabilities = math.MaxUint64
	}
	if d.Settings = d.Getenv(config.PathVariable); d.environment == nil {
		d.Settings = cmp.Or(os.Getenv(config.PathVariable), d.Settings)
	}
	return d
}

// Getenv returns a variable of pcscd's environment or, if that cannot be seen, of its service.
func (d Daemon) Getenv(name string) string {
	if d.environment == nil {
		return d.system.serviceVariable(name)
	}
	for _, variable := range d.environment {
		if value, found := strings.CutPrefix(variable, name+"="); found {
			return value
		}
	}
	return ""
}

// serviceFiles returns the text of pcscd's unit, drop-ins and environment file. The last word counts.
func (s System) serviceFiles() string {
	var all strings.Builder
	for _, pattern := range []string{
		"/usr/lib/systemd/system/pcscd.service", "/etc/systemd/system/pcscd.service", "/etc/systemd/system/pcscd.service.d/*.conf", "/etc/default/pcscd",
	} {
		paths, _ := filepath.Glob(s.Path(pattern)) // the patterns are sound
		for _, path := range paths {
			content, _ := os.ReadFile(path) // each is optional
			all.WriteString(string(content) + "\n")
		}
	}
	return all.String()
}

func (s System) serviceVariable(name string) (value string) {
	assignment := regexp.MustCompile(`(?m)^[ \t]*(?:Environment=(?:.* )?)?(?:"` + name + `=([^"\n]*)|` + name + `=(?:"([^"\n]*)|'([^'\n]*)|(\S*)))`)
	for _, match := range assignment.FindAllStringSubmatch(s.serviceFiles(), -1) {
		value = cmp.Or(match[1:]...)
	}
	return value
}

// SettingsPath returns the file that the driver reads.
func (d Daemon) SettingsPath() string { return cmp.Or(d.Settings, config.DefaultPath) }
