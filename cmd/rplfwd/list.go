package main

import (
	"bufio"
	"context"
	"encoding/json"
	"io"
	"net/netip"
	"slices"
	"strings"

	"rplfwd/internal/control"
)

// batchLen is how many rows are sorted and aligned together. A longer table is
// printed batch by batch as it comes, so any length takes the same memory.
const batchLen = 10_000

// A list is a topic whose rows make one table.
type list[Row any] struct {
	topic control.Topic[Row]
	order func(a, b Row) int
	table func([]Row) table
}

func (l list[Row]) print(ctx context.Context, o showOptions, filter netip.Prefix) error {
	out := bufio.NewWriter(o.out)
	var batch []Row
	var aligned columns
	printed := 0
	flush := func() (err error) {
		slices.SortStableFunc(batch, l.order)
		if *o.json {
			err = printElements(out, batch, printed == 0)
		} else {
			aligned.print(out, l.table(batch)[min(printed, 1):]) // The headings come once.
		}
		printed, batch = printed+len(batch), batch[:0]
		if err != nil {
			return err
		}
		return out.Flush()
	}
	request := control.Request{Command: control.CommandShow, Key: string(l.topic), Filter: filter}
	err := control.Call(ctx, *o.client, request, func(row Row) error {
		if batch = append(batch, row); len(batch) < batchLen {
			return nil
		}
		return flush()
	})
	if err == nil {
		err = flush()
	}
	// After an error the array stays open, so that no script takes it for the whole.
	switch {
	case err != nil || !*o.json:
	case printed == 0:
		_, err = io.WriteString(o.out, "[]\n")
	default:
		_, err = io.WriteString(o.out, "\n]\n")
	}
	return err
}

// printElements goes on with a JSON array, a row to a line.
func printElements[Row any](out *bufio.Writer, rows []Row, first bool) error {
	for i, row := range rows {
		encoded, err := json.Marshal(row)
		if err != nil {
			return err
		}
		before := ",\n  "
		if first && i == 0 {
			before = "[\n  "
		}
		if _, err := out.Write(append(append(out.AvailableBuffer(), before...), encoded...)); err != nil {
			return err
		}
	}
	return nil
}

// columns holds the widths of a table's columns, which only grow.
type columns []int

// print leaves its errors in out, for Flush to report.
func (widths *columns) print(out *bufio.Writer, lines table) {
	const gap = 2
	for _, line := range lines {
		for i, cell := range strings.Split(line, "\t") {
			if i == len(*widths) {
				*widths = append(*widths, 0)
			}
			(*widths)[i] = max((*widths)[i], len(cell)+gap)
		}
	}
	for _, line := range lines {
		text, padding := out.AvailableBuffer(), 0
		for i, cell := range strings.Split(line, "\t") {
			text = append(append(text, strings.Repeat(" ", padding)...), cell...)
			padding = (*widths)[i] - len(cell)
		}
		_, _ = out.Write(append(text, '\n'))
	}
}
