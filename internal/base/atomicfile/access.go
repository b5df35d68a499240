package atomicfile

import (
	"cmp"
	"encoding/binary"
	"errors"
	"io/fs"
	"os"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"
)

// chown stays nil in the driver: pcscd's system call filter kills the daemon for the mere attempt.
var chown func(f *os.File, uid, gid int) error

// UseChown lets a replaced file keep its owner and group where the caller has that right. Only the
// tool may call it.
func UseChown() { chown = (*os.File).Chown }

type owner struct{ uid, gid uint32 }

func ownerOf(info fs.FileInfo) owner {
	stat := info.Sys().(*syscall.Stat_t) //nolint:errcheck // always so on Linux
	return owner{stat.Uid, stat.Gid}
}

// keepAccess gives f's rights to those who had old, the file at path. Where f cannot become theirs,
// an access control list names them.
func keepAccess(f *os.File, path string, old fs.FileInfo) error {
	was := ownerOf(old)
	if chown != nil && chown(f, int(was.uid), int(was.gid)) != nil {
		_ = chown(f, -1, int(was.gid)) // open to any member of the group
	}
	info, err := f.Stat()
	if err != nil {
		return err
	}
	now, mode := ownerOf(info), info.Mode().Perm()
	list := readACL(path)
	if list == nil && now == was {
		return nil
	}
	list = list.withMode(mode)
	if now.gid != was.gid {
		list = list.with(aclGroup, was.gid, list.rights(aclOwnGroup)&list.rights(aclMask)).with(aclOwnGroup, noID, list.rights(aclOther))
	}
	if own := list.rights(aclOwner); now.uid != was.uid && was.uid != 0 {
		mask := list.rights(aclMask)
		for i, e := range list { // a wider mask must widen nobody else's rights
			if e.Tag != aclOwner && e.Tag != aclOther {
				list[i].Rights &= mask
			}
		}
		list = list.with(aclUser, was.uid, own).with(aclMask, noID, mask|own)
	} else if now.gid == was.gid && len(list) == 4 || mode&0o070 == mode&0o007<<3 && len(list) == 5 && now.gid != was.gid {
		return nil // the mode says it all
	}
	value, err := binary.Append([]byte{aclVersion, 0, 0, 0}, binary.LittleEndian, list)
	if err != nil || unix.Fsetxattr(int(f.Fd()), aclName, value, 0) == nil {
		return err
	}
	if now.uid != was.uid && was.uid != 0 && mode&0o004 == 0 {
		return errors.New("the file's owner could no longer read it; let its group write to it")
	}
	if now.gid != was.gid {
		return f.Chmod(mode&^0o070 | mode&0o007<<3)
	}
	return nil
}

// An access control list as linux/posix_acl_xattr.h has it.
const (
	aclName    = "system.posix_acl_access"
	aclVersion = 2
	noID       = 1<<32 - 1

	aclOwner, aclUser, aclOwnGroup, aclGroup, aclMask, aclOther = 0x01, 0x02, 0x04, 0x08, 0x10, 0x20
)

type aclEntry struct {
	Tag, Rights uint16
	ID          uint32
}

type acl []aclEntry

// readACL returns nil for a file that has only a mode.
func readACL(path string) acl {
	value := make([]byte, 4096)
	n, err := unix.Getxattr(path, aclName, value)
	if err != nil || n < 4 {
		return nil
	}
	list := make(acl, (n-4)/binary.Size(aclEntry{}))
	if _, err := binary.Decode(value[4:n], binary.LittleEndian, list); err != nil {
		return nil
	}
	return list
}

// withMode does to the list what chmod would.
func (l acl) withMode(mode fs.FileMode) acl {
	group := uint16(mode >> 3 & 7)
	if l == nil {
		l = l.with(aclOwnGroup, noID, group)
	}
	return l.with(aclOwner, noID, uint16(mode>>6)).with(aclMask, noID, group).with(aclOther, noID, uint16(mode&7))
}

func (l acl) with(tag uint16, id uint32, rights uint16) acl {
	l = slices.DeleteFunc(slices.Clone(l), func(e aclEntry) bool { return e.Tag == tag && e.ID == id })
	l = append(l, aclEntry{tag, rights, id})
	slices.SortFunc(l, func(a, b aclEntry) int { return cmp.Or(cmp.Compare(a.Tag, b.Tag), cmp.Compare(a.ID, b.ID)) })
	return l
}

func (l acl) rights(tag uint16) uint16 {
	if i := slices.IndexFunc(l, func(e aclEntry) bool { return e.Tag == tag }); i >= 0 {
		return l[i].Rights
	}
	return 0
}
