package lab

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// namesDir is where iproute2 looks for named namespaces.
const namesDir = "/run/netns"

// A Namespace is one network namespace of a Lab.
type Namespace struct {
	lab  *Lab
	name string
	file *os.File
}

// Namespace makes a network namespace with its loopback up. Duplicate address
// detection is off, so that addresses work at once. The name is for messages.
func (l *Lab) Namespace(name string) (*Namespace, error) {
	n := &Namespace{lab: l, name: name}
	unshare := func() error { return unix.Unshare(unix.CLONE_NEWNET) }
	err := visit(unshare, func() (err error) {
		n.file, err = os.Open("/proc/thread-self/ns/net")
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("make namespace %s: %w", name, err)
	}
	if err := l.adopt(n.file); err != nil {
		return nil, err
	}
	if err := n.Sysctl("net/ipv6/conf/default/accept_dad", "0"); err != nil {
		return nil, err
	}
	if err := n.onLink("raise", "lo", netlink.LinkSetUp); err != nil {
		return nil, err
	}
	return n, nil
}

// Name returns the name that the namespace was made with.
func (n *Namespace) Name() string { return n.name }

// Do calls f inside the namespace, on the calling goroutine, and returns its
// error. Sockets that f opens stay in the namespace. Goroutines that f starts
// run outside it.
func (n *Namespace) Do(f func() error) error {
	return visit(func() error { return netns.Set(netns.NsHandle(n.file.Fd())) }, f)
}

// visit calls f on a thread that enter has moved to another namespace.
func visit(enter, f func() error) (err error) {
	runtime.LockOSThread()
	home, err := netns.Get()
	if err != nil {
		runtime.UnlockOSThread()
		return fmt.Errorf("find the current namespace: %w", err)
	}
	defer home.Close()
	if err := enter(); err != nil {
		runtime.UnlockOSThread()
		return fmt.Errorf("enter namespace: %w", err)
	}
	defer func() {
		if stuck := netns.Set(home); stuck != nil {
			// The thread stays locked, so that no other goroutine gets it.
			err = errors.Join(err, fmt.Errorf("leave namespace: %w", stuck))
			return
		}
		runtime.UnlockOSThread()
	}()
	return f()
}

// Sysctl sets a key such as "net/ipv6/conf/all/forwarding". Keys outside net/
// belong to the whole machine and are refused.
func (n *Namespace) Sysctl(key, value string) error {
	below, err := filepath.Rel("net", key)
	if err != nil || !filepath.IsLocal(below) {
		return fmt.Errorf("%s: sysctl %s is not under net/", n.name, key)
	}
	return n.wrap("set sysctl", n.Do(func() error {
		return os.WriteFile(filepath.Join("/proc/sys/net", below), []byte(value), 0)
	}))
}

// Publish makes the namespace known to `ip netns exec` under a name that is not
// in use. Closing the lab removes the name; kill -9 does not.
func (n *Namespace) Publish(name string) error {
	if name != filepath.Base(name) || !filepath.IsLocal(name) {
		return fmt.Errorf("%s: %q is not a name for a namespace", n.name, name)
	}
	if err := shareNamesDir(); err != nil {
		return n.wrap("prepare "+namesDir, err)
	}
	path := filepath.Join(namesDir, name)
	err := unix.Mknod(path, unix.S_IFREG|0o444, 0)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s: %w; if it is stale, run: ip netns delete %s", path, fs.ErrExist, name)
	}
	if err != nil {
		return n.wrap("create "+path, err)
	}
	source := fmt.Sprintf("/proc/self/fd/%d", n.file.Fd())
	if err := unix.Mount(source, path, "", unix.MS_BIND, ""); err != nil {
		return n.wrap("mount "+path, errors.Join(err, os.Remove(path)))
	}
	return n.lab.onClose(func() error {
		err := unix.Unmount(path, unix.MNT_DETACH)
		if errors.Is(err, fs.ErrNotExist) {
			return nil // The user has deleted the name.
		}
		return n.wrap("remove "+path, errors.Join(err, os.Remove(path)))
	})
}

// shareNamesDir makes namesDir a shared mount point. Otherwise iproute2 would
// do so later, and bury our mounts where they cannot be removed.
func shareNamesDir() error {
	if err := os.MkdirAll(namesDir, 0o755); err != nil {
		return err
	}
	share := func() error { return unix.Mount("", namesDir, "", unix.MS_SHARED|unix.MS_REC, "") }
	if err := share(); !errors.Is(err, unix.EINVAL) {
		return err
	}
	if err := unix.Mount(namesDir, namesDir, "", unix.MS_BIND|unix.MS_REC, ""); err != nil {
		return err
	}
	return share()
}

// wrap adds the namespace and the action to an error, if there is one.
func (n *Namespace) wrap(action string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %s: %w", n.name, action, err)
}
