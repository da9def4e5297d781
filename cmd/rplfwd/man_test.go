package main

import (
	"os/exec"
	"strings"
	"testing"

	"rplfwd/internal/need"
)

func TestManPageSaysAllThatHelpDoes(t *testing.T) {
	var warnings strings.Builder
	groff := exec.Command(need.Tool(t, "groff"), "-man", "-ww", "-Tutf8", "-P-cbou")
	groff.Stdin, groff.Stderr = strings.NewReader(invoke(t, "man").Stdout), &warnings
	out, err := groff.Output()
	if err != nil || warnings.Len() > 0 {
		t.Fatalf("groff: %v: %s", err, &warnings)
	}
	squeeze := func(text string) string { return strings.Join(strings.Fields(text), "") }
	page := squeeze(string(out))
	for _, command := range commands {
		cmd := command(&env{})
		if cmd.Hidden {
			continue
		}
		for _, part := range []string{"rplfwd " + cmd.Use, cmd.Long, cmd.Example, cmd.LocalFlags().FlagUsages()} {
			if !strings.Contains(page, squeeze(part)) {
				t.Errorf("the page lacks %q", part)
			}
		}
	}
}
