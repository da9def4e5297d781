package codectest

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"rplfwd/internal/need"
)

// Fields maps tshark's field names, without "icmpv6.", to their values in the
// order of the message.
type Fields map[string][]string

// Add appends a value as tshark prints it: a bool is 0 or 1.
func (f Fields) Add(name string, value any) {
	text := fmt.Sprint(value)
	switch text {
	case "true":
		text = "1"
	case "false":
		text = "0"
	}
	if n, err := strconv.ParseUint(text, 0, 32); err == nil {
		text = strconv.FormatUint(n, 10)
	}
	f[name] = append(f[name], text)
}

// A Dissection is an ICMPv6 message as tshark saw it.
type Dissection struct {
	Bytes  []byte
	Fields Fields
}

// Compare reports each of the named fields in which got differs.
func (d Dissection) Compare(t *testing.T, got Fields, names []string) {
	t.Helper()
	for name := range got {
		if !slices.Contains(names, name) {
			t.Errorf("field %s is not compared", name)
		}
	}
	for _, name := range names {
		if !slices.Equal(got[name], d.Fields[name]) {
			t.Errorf("%x: %s is %v, tshark says %v", d.Bytes, name, got[name], d.Fields[name])
		}
	}
}

// Dissect returns the ICMPv6 messages that match a display filter, from all the
// captures of other stacks.
func Dissect(t *testing.T, filter string) []Dissection {
	t.Helper()
	captures, _ := filepath.Glob(need.Capture(t, "*/*.pcap"))
	// Starting tshark takes longer than reading a capture, so it reads them as one.
	merged := filepath.Join(t.TempDir(), "all.pcapng")
	run(t, "mergecap", append([]string{"-a", "-w", merged}, captures...)...)
	out := run(t, "tshark", "-n", "-r", merged, "-d", "wpan.panid==0xcafe,6lowpan", "-Y", filter, "-T", "json", "-x", "-J", "icmpv6")

	// A repeated option repeats its key, so the JSON is read token by token.
	var all []Dissection
	var key string
	for tokens := json.NewDecoder(bytes.NewReader(out)); ; {
		token, err := tokens.Token()
		if err != nil {
			return all
		}
		text, isString := token.(string)
		switch name, isField := strings.CutPrefix(key, "icmpv6."); {
		case token == json.Delim('['):
			continue
		case isString && key == "icmpv6_raw":
			all = append(all, Dissection{Hex(text), Fields{}})
		case isString && isField:
			all[len(all)-1].Fields.Add(name, text)
		}
		key = text
	}
}

// Rows runs tshark, and returns the named fields of each frame.
func Rows(t *testing.T, fields []string, args ...string) (rows []map[string]string) {
	t.Helper()
	args = append(slices.Clip(args), "-T", "fields")
	for _, name := range fields {
		args = append(args, "-e", name)
	}
	for line := range strings.Lines(string(run(t, "tshark", args...))) {
		row := map[string]string{}
		for i, value := range strings.Split(strings.TrimSuffix(line, "\n"), "\t") {
			row[fields[i]] = value
		}
		rows = append(rows, row)
	}
	return rows
}

// run returns the output of one of Wireshark's programs, without the user's preferences.
func run(t *testing.T, tool string, args ...string) []byte {
	t.Helper()
	var complaints bytes.Buffer
	cmd := exec.Command(need.Tool(t, tool), args...)
	cmd.Env, cmd.Stderr = append(os.Environ(), "WIRESHARK_CONFIG_DIR="+t.TempDir()), &complaints
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s", tool, err, &complaints)
	}
	return out
}
