package config

import (
	"fmt"
	"regexp"
	"strings"

	"rplfwd/slowpath"
)

// bareValue matches a line that assigns a name, address, path or time without quotes.
var bareValue = regexp.MustCompile(`^\s*[\w.-]+\s*=\s*([\w/:][\w/:.-]*)\s*(#.*)?$`)

// explainSyntax returns what to do about a line that does not parse, or "".
func explainSyntax(line string) string {
	code, _, _ := strings.Cut(line, "#")
	value := bareValue.FindStringSubmatch(line)
	switch {
	case strings.ContainsAny(code, "“”‘’„"):
		return `has curly quotes; write straight ones: "`
	case strings.ContainsAny(code, "\u00a0\u202f\u200b\ufeff"):
		return "has a no-break space or an invisible character; type the line again"
	case strings.Contains(code, "\ufffd"):
		return errNotUTF8.Error()
	case value == nil:
		return ""
	}
	switch word := strings.ToLower(value[1]); {
	case word == "true" || word == "false":
		return "write " + word + " in lower case"
	case strings.HasPrefix(word, "0x"):
		return "write " + word
	case strings.Trim(word, "0123456789_") == "":
		return ""
	}
	return fmt.Sprintf("needs quotes: %q", value[1])
}

// explainUnknown says what an unknown key of a table was probably meant to be.
func explainUnknown(name string, role roles, keys []key) string {
	const unknown = "unknown key; "
	if home := homeOf(name, role); home != "" {
		return unknown + "it belongs " + home
	}
	if meant := nearest(name, namesFor(role, keys)); meant != "" {
		return unknown + "did you mean " + meant + "?"
	}
	return fmt.Sprintf(unknown+"here a %v can have %s", role, either(namesFor(role, keys)))
}

// homeOf returns where a role's file can have a key, or "".
func homeOf(name string, role roles) string {
	c := new(Config)
	var homes []string
	for _, table := range []struct {
		home string
		keys []key
	}{
		{"above the first table", c.topKeys(nil)},
		{"under [[port]]", portKeys(new(Port))},
		{"under [[instance]]", instanceKeys(new(slowpath.Instance))},
		{"under [forwarding]", c.forwardingKeys()},
		{"under [registration]", c.registrationKeys()},
		{"under [subscription]", c.subscriptionKeys()},
		{"under [timers]", timerKeys(&c.Signalling.Timers)},
		{"under [limits]", c.limitKeys()},
		{"under [tuning]", tuningKeys(&c.Tuning)},
	} {
		for _, k := range table.keys {
			if k.name == name && k.roles&role != 0 {
				homes = append(homes, table.home)
			}
		}
	}
	return either(homes)
}

func namesFor(role roles, keys []key) (names []string) {
	for _, k := range keys {
		if k.roles&role != 0 {
			names = append(names, k.name)
		}
	}
	return names
}

// nearest returns the one of names that a word is closest to, or "" if more than about a
// third of the word would have to change.
func nearest(word string, names []string) (best string) {
	least := (len(word)+1)/3 + 1
	for _, name := range names {
		if d := editDistance(strings.ToLower(word), strings.ToLower(name)); d < least {
			best, least = name, d
		}
	}
	return best
}

// editDistance counts the bytes to insert, delete, replace or swap with a neighbour.
func editDistance(a, b string) int {
	d := make([][]int, len(a)+1)
	for i := range d {
		d[i] = make([]int, len(b)+1)
		for j := range d[i] {
			switch {
			case i == 0 || j == 0:
				d[i][j] = i + j
			case a[i-1] == b[j-1]:
				d[i][j] = d[i-1][j-1]
			case i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1]:
				d[i][j] = 1 + min(d[i-1][j], d[i][j-1], d[i-2][j-2])
			default:
				d[i][j] = 1 + min(d[i-1][j], d[i][j-1], d[i-1][j-1])
			}
		}
	}
	return d[len(a)][len(b)]
}
