package service

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"regexp"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// keepsClients gives a program that is just leaving half a second to go.
func keepsClients(pid int, starting bool) (busy bool, err error) {
	for range 5 {
		if busy, err = hasClients(pid, starting); !busy {
			break
		}
		time.Sleep(100 * time.Millisecond)
	}
	return busy, err
}

// unixSocket matches a line of /proc/net/unix: the state, the inode and the path.
var unixSocket = regexp.MustCompile(`(?m)^\w+: \w+ \w+ \w+ \w+ (\w+) +(\d+) ?(.*)$`)

// hasClients looks at pcscd's sockets, since PC/SC tells nothing of a program that waits for a card or
// is between two calls.
func hasClients(pid int, starting bool) (bool, error) {
	const listening, queued = "01", "02"
	const lastFromSystemd = 3 // the standard three, and the listening socket
	process := fmt.Sprint("/proc/", pid)
	files, err := os.ReadDir(process + "/fd")
	if err != nil {
		return false, err
	}
	table, err := os.ReadFile(process + "/net/unix")
	if err != nil {
		return false, err
	}
	isClient := map[string]bool{}
	for _, socket := range unixSocket.FindAllStringSubmatch(string(table), -1) {
		state, inode, served := socket[1], socket[2], strings.HasSuffix(socket[3], "/pcscd.comm")
		if starting && served && state == queued { // it has not accepted the program that started it
			return true, nil
		}
		isClient["socket:["+inode+"]"] = served && state != listening
	}
	for _, f := range files {
		path := process + "/fd/" + f.Name()
		link, err := os.Readlink(path)
		if errors.Is(err, fs.ErrPermission) {
			return false, err
		}
		// The table lacks the connection of a program that has a network of its own, as in a container.
		fd, _ := strconv.Atoi(f.Name())
		if client, listed := isClient[link]; client || !listed && fd > lastFromSystemd && isUnixSocket(path) {
			return true, nil
		}
	}
	return false, nil
}

func isUnixSocket(path string) bool {
	protocol := make([]byte, 32)
	_, err := unix.Getxattr(path, "system.sockprotoname", protocol)
	return err == nil && bytes.HasPrefix(protocol, []byte("UNIX"))
}
