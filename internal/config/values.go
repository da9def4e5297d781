package config

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"golang.org/x/sys/unix"

	"rplfwd/internal/wire"
)

// A reader checks a value, which has whatever type the file gave it, and stores it.
type reader func(at place, value any) error

// parsed reads a string by a function.
func parsed[T any](to *T, parse func(string) (T, error)) reader {
	return func(_ place, value any) (err error) {
		text, ok := value.(string)
		if !ok {
			return fmt.Errorf("must be a string in quotes, not %s", describe(value))
		}
		if strings.Contains(text, "\ufffd") {
			return errNotUTF8
		}
		*to, err = parse(text)
		return err
	}
}

// list reads an array of strings by a function.
func list[T any](to *[]T, parse func(string) (T, error)) reader {
	return listOf(to, func(item *T) reader { return parsed(item, parse) })
}

func listOf[T any](to *[]T, read func(*T) reader) reader {
	return func(at place, value any) error {
		items, ok := value.([]any)
		if !ok {
			return fmt.Errorf("must be a list in brackets, not %s", describe(value))
		}
		*to = make([]T, len(items))
		for i, item := range items {
			if err := read(&(*to)[i])(at, item); err != nil {
				return err
			}
		}
		return nil
	}
}

func boolean(to *bool) reader {
	return func(_ place, value any) error {
		var ok bool
		if *to, ok = value.(bool); !ok {
			return fmt.Errorf("must be true or false, not %s", describe(value))
		}
		return nil
	}
}

func negated(to *bool) reader {
	return func(at place, value any) error {
		err := boolean(to)(at, value)
		*to = !*to
		return err
	}
}

func integer[T int | uint8 | uint16](to *T, least, most T) reader {
	return func(_ place, value any) error {
		n, ok := value.(int64)
		if !ok || n < int64(least) || n > int64(most) {
			return fmt.Errorf("must be a whole number from %d to %d, not %s", least, most, describe(value))
		}
		*to = T(n)
		return nil
	}
}

func duration(to *time.Duration, least, most time.Duration) reader {
	return func(_ place, value any) (err error) {
		text, _ := value.(string)
		if *to, err = time.ParseDuration(text); err != nil || *to < least || *to > most {
			return fmt.Errorf(`must be a time from "%v" to "%v", not %s`, least, most, describe(value))
		}
		return nil
	}
}

// choice parses one of some names, in any letter case.
func choice[T any](names map[string]T) func(string) (T, error) {
	return func(text string) (T, error) {
		value, ok := names[strings.ToLower(strings.TrimSpace(text))]
		if !ok {
			return value, fmt.Errorf("must be %s, not %q", either(slices.Sorted(maps.Keys(names))), text)
		}
		return value, nil
	}
}

func rpiType(to *uint8) reader {
	return func(at place, value any) error {
		if n, ok := value.(int64); ok {
			value = fmt.Sprintf("%#x", n)
		}
		return parsed(to, choice(rpiTypes))(at, value)
	}
}

func mode(to *uint8) reader {
	return func(at place, value any) error {
		switch value {
		case int64(1), int64(2), int64(3), int64(5), int64(7):
			return integer(to, 1, 7)(at, value)
		}
		return fmt.Errorf("must be 1 (non-storing), 2 (storing), 3 (storing with multicast), 5 (non-storing with multicast) or 7, not %s", describe(value))
	}
}

func parseAddress(text string) (netip.Addr, error) {
	if prefix, err := netip.ParsePrefix(bare(text)); err == nil && isGlobal(prefix.Addr()) {
		return netip.Addr{}, fmt.Errorf("an address has no length here; write %q", prefix.Addr())
	}
	addr, err := netip.ParseAddr(bare(text))
	if err != nil || !isGlobal(addr) {
		return addr, fmt.Errorf(`%q is not a global IPv6 address such as "2001:db8:1::1"`, text)
	}
	return addr, nil
}

func parsePrefix(text string) (netip.Prefix, error) {
	prefix, err := netip.ParsePrefix(bare(text))
	if err != nil || !isGlobal(prefix.Masked().Addr()) {
		return prefix, fmt.Errorf(`%q is not a global IPv6 prefix such as "2001:db8:1::/64"`, text)
	}
	if prefix != prefix.Masked() {
		return prefix, fmt.Errorf("%q has bits set past its length; the prefix is %v", text, prefix.Masked())
	}
	return prefix, nil
}

func parseAddressOrPrefix(text string) (netip.Prefix, error) {
	if strings.Contains(text, "/") {
		return parsePrefix(text)
	}
	addr, err := parseAddress(text)
	return netip.PrefixFrom(addr, addr.BitLen()), err
}

func parseListenAddress(text string) (netip.AddrPort, error) {
	addr, err := netip.ParseAddrPort(strings.TrimSpace(text))
	if err != nil || addr.Port() == 0 {
		return addr, fmt.Errorf(`%q is not an address and port such as "[::1]:9550"`, text)
	}
	return addr, nil
}

func isGlobal(a netip.Addr) bool { return a.Is6() && a.Zone() == "" && wire.AddrFrom(a).IsRoutable() }

func parseInterface(name string) (string, error) {
	forbidden := func(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune("/:%\x00", r) }
	if name == "" || len(name) >= unix.IFNAMSIZ || strings.ContainsFunc(name, forbidden) {
		return "", fmt.Errorf("%q is not an interface name of 1 to %d characters", name, unix.IFNAMSIZ-1)
	}
	return name, nil
}

func parsePath(path string) (string, error) {
	if path == "" {
		return "", errors.New("must not be empty")
	}
	return path, nil
}

func parseSocketPath(path string) (string, error) {
	if most := len(unix.RawSockaddrUnix{}.Path) - 1; len(path) > most {
		return "", fmt.Errorf("a socket's path can have %d bytes at most", most)
	}
	if strings.HasPrefix(path, "@") {
		return "", errors.New("must be a file: an abstract socket would be open to every user")
	}
	return parsePath(path)
}

func describe(value any) string {
	switch v := value.(type) {
	case string:
		return strconv.Quote(v)
	case float64:
		return "a number with a decimal point"
	case []any:
		return "a list"
	case map[string]any:
		return "a table"
	}
	return fmt.Sprint(value)
}

// either joins names as "a, b or c".
func either(names []string) string {
	last := len(names) - 1
	if last < 1 {
		return strings.Join(names, "")
	}
	return strings.Join(names[:last], ", ") + " or " + names[last]
}
