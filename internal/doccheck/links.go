package doccheck

import (
	"fmt"
	"io/fs"
	"net/url"
	"path"
	"regexp"
	"strings"
)

var (
	// link matches the target of "[text](target)" and of "[label]: target".
	link = regexp.MustCompile(`(?:\]\(|^\s*\[[^\]^]+\]:\s+)<?([^\s)>]+)`)

	heading     = regexp.MustCompile(`^#{1,6}\s+(.*\S)`)
	notInAnchor = regexp.MustCompile(`\]\([^)]*\)|[^\pL\pN _-]`)
)

func checkLinks(project fs.FS, page, line string) (faults []string) {
	for _, m := range link.FindAllStringSubmatch(codeSpan.ReplaceAllString(line, ""), -1) {
		if !resolves(project, page, m[1]) {
			faults = append(faults, "broken link "+m[1])
		}
	}
	return faults
}

// resolves reports whether a link leads to another site, or to a file of the project
// and any heading that it names.
func resolves(project fs.FS, page, target string) bool {
	u, err := url.Parse(target)
	switch {
	case err != nil:
		return false
	case u.IsAbs():
		return true
	case path.IsAbs(u.Path):
		page = path.Join(".", u.Path)
	case u.Path != "":
		page = path.Join(path.Dir(page), u.Path)
	}
	if u.Fragment == "" || path.Ext(page) != ".md" {
		_, err := fs.Stat(project, page)
		return err == nil
	}
	lines, err := readProse(project, page)
	return err == nil && anchors(lines)[u.Fragment]
}

// anchors returns the names that GitHub gives to a page's headings.
func anchors(lines []string) map[string]bool {
	names := map[string]bool{}
	for _, line := range lines {
		m := heading.FindStringSubmatch(line)
		if m == nil {
			continue
		}
		base := strings.ReplaceAll(notInAnchor.ReplaceAllString(strings.ToLower(m[1]), ""), " ", "-")
		name := base
		for n := 1; names[name]; n++ {
			name = fmt.Sprintf("%s-%d", base, n)
		}
		names[name] = true
	}
	return names
}
