// Package tun is the device by which a node's own traffic passes between Linux
// and the forwarder.
package tun

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"rplfwd/internal/netdev"
)

const (
	// MTU is the size that crosses any mesh, whatever headers it gains.
	MTU = 1280

	// defaultMetric is above Linux's 1024, so that a default route which the
	// machine has by another interface still wins.
	defaultMetric = 2048
	// prefixMetric is that of a connected network.
	prefixMetric = 256

	queueLen = 4096 // packets that Linux holds for the reader
)

// A Device is a TUN device. Unless it persists, it is removed with its addresses and
// routes when it is closed.
type Device struct {
	file      *os.File
	fd        int
	handle    *netlink.Handle
	link      netlink.Link
	addresses map[netip.Addr]bool
	routes    map[netip.Prefix]bool
}

// Open makes the device and raises it, or takes over one that has persisted.
func Open(name string) (*Device, error) {
	fd, err := create(name)
	if errors.Is(err, unix.EBUSY) || errors.Is(err, unix.EINVAL) {
		return nil, fmt.Errorf("make TUN device %s: the name is taken; stop the rplfwd that has it, or set the key tun", name)
	}
	if err != nil {
		return nil, fmt.Errorf("make TUN device %s: %w", name, err)
	}
	d := &Device{file: os.NewFile(uintptr(fd), name), fd: fd, addresses: map[netip.Addr]bool{}, routes: map[netip.Prefix]bool{}}
	if err := d.raise(name); err != nil {
		return nil, fmt.Errorf("raise TUN device %s: %w", name, errors.Join(err, d.Close()))
	}
	return d, nil
}

func create(name string) (int, error) {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return 0, err
	}
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return 0, fmt.Errorf("/dev/net/tun: %w", err)
	}
	request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
	if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
		return 0, errors.Join(err, unix.Close(fd))
	}
	return fd, nil
}

func (d *Device) raise(name string) (err error) {
	if d.handle, err = netlink.NewHandle(unix.NETLINK_ROUTE); err != nil {
		return err
	}
	if d.link, err = d.handle.LinkByName(name); err != nil {
		return err
	}
	return errors.Join(
		d.handle.LinkSetMTU(d.link, MTU),
		d.handle.LinkSetTxQLen(d.link, queueLen),
		// With no link-local address, Linux solicits no routers here.
		d.handle.LinkSetIP6AddrGenMode(d.link, nl.IN6_ADDR_GEN_MODE_NONE),
		d.handle.LinkSetUp(d.link),
		d.adopt())
}

// Index returns the interface index.
func (d *Device) Index() int { return d.link.Attrs().Index }

// Read waits for a packet from Linux.
func (d *Device) Read(buf []byte) ([]byte, error) {
	n, err := d.file.Read(buf)
	return buf[:n], err
}

// Interrupt makes this Read and all later ones fail.
func (d *Device) Interrupt() { _ = d.file.SetReadDeadline(time.Unix(1, 0)) } // It fails only once closed.

// Write gives Linux a packet. It never blocks, and any goroutine may call it
// until the device is closed.
func (d *Device) Write(packet []byte) error {
	_, err := unix.Write(d.fd, packet)
	return err
}

// Configure makes these the addresses of the device and the routes into it,
// leaving alone any that others added. A later call tries again what failed.
// One goroutine at a time may call it.
func (d *Device) Configure(addresses []netip.Addr, routes []netip.Prefix) error {
	address := func(a netip.Addr) *netlink.Addr {
		return &netlink.Addr{IPNet: netdev.IPNet(netip.PrefixFrom(a, a.BitLen())), Flags: addressFlags}
	}
	route := func(p netip.Prefix) *netlink.Route {
		r := &netlink.Route{LinkIndex: d.Index(), Dst: netdev.IPNet(p), Priority: prefixMetric, Protocol: RouteProtocol}
		if p.Bits() == 0 {
			r.Priority = defaultMetric
		}
		return r
	}
	return errors.Join(
		reconcile(d.addresses, addresses,
			func(a netip.Addr) error { return d.handle.AddrReplace(d.link, address(a)) },
			func(a netip.Addr) error { return d.handle.AddrDel(d.link, address(a)) }),
		reconcile(d.routes, routes,
			func(p netip.Prefix) error { return d.handle.RouteAppend(route(p)) },
			func(p netip.Prefix) error { return d.handle.RouteDel(route(p)) }))
}

// reconcile brings have to want, adding before it removes.
func reconcile[K interface {
	comparable
	fmt.Stringer
}](have map[K]bool, want []K, add, remove func(K) error) error {
	var errs []error
	stale := maps.Clone(have)
	for _, k := range want {
		delete(stale, k)
		if have[k] {
			continue
		}
		if err := add(k); err != nil && !errors.Is(err, unix.EEXIST) {
			errs = append(errs, fmt.Errorf("add %v: %w", k, err))
			continue
		}
		have[k] = true
	}
	for k := range stale {
		if err := remove(k); err != nil && !errors.Is(err, unix.ESRCH) && !errors.Is(err, unix.EADDRNOTAVAIL) {
			errs = append(errs, fmt.Errorf("remove %v: %w", k, err))
			continue
		}
		delete(have, k)
	}
	return errors.Join(errs...)
}

// Close removes the device, unless it persists.
func (d *Device) Close() error {
	if d.handle != nil {
		d.handle.Close()
	}
	return d.file.Close()
}
