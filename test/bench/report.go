package main

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
)

// A result is a workload's samples.
type result struct {
	workload
	rounds int
	rows   []row
}

type row struct {
	contender
	samples [][]float64 // by round, then by column
}

func (r row) column(i int) (values []float64) {
	for _, sample := range r.samples {
		values = append(values, sample[i])
	}
	return values
}

func (r row) median(i int) float64 { return quantile(r.column(i), 0.5) }

// best returns the reference with the lowest median in the first measure.
func (r result) best() (best row, found bool) {
	for _, candidate := range r.rows {
		if candidate.reference && (!found || candidate.median(0) < best.median(0)) {
			best, found = candidate, true
		}
	}
	return best, found
}

func (r result) hasProxy() bool {
	return slices.ContainsFunc(r.rows, func(r row) bool { return r.command != nil })
}

// ratiosTo compares one measure round by round, which cancels what the machine's speed drifts.
func (r row) ratiosTo(other row, i int) []float64 {
	ratios := r.column(i)
	for round := range ratios {
		ratios[round] /= other.samples[round][i]
	}
	return ratios
}

// printDetails prints every figure of every contender.
func (r result) printDetails(out io.Writer) {
	columns := slices.Concat(r.measures, r.details)
	fmt.Fprintln(out)
	printHead(out, slices.Concat([]string{fmt.Sprintf("`%s`, %d rounds", r.name, r.rounds)}, columns)...)
	for _, row := range r.rows {
		cells := []string{row.name}
		for i := range columns {
			cells = append(cells, figure(row.median(i)))
		}
		printRow(out, cells...)
	}
	fmt.Fprintln(out)
}

// printTable prints the table of results that docs/performance.md holds.
func printTable(out io.Writer, results []result) {
	printHead(out, "Workload", "Measure", "amqp-gw", "Compared with", "Its figure", "Ratio", "Range")
	for _, r := range results {
		for _, own := range r.rows {
			if !own.reference {
				r.printRows(out, own)
			}
		}
	}
	fmt.Fprintln(out)
}

func (r result) printRows(out io.Writer, own row) {
	title := strings.TrimSuffix(r.title+", "+own.note, ", ")
	for i, measure := range r.measures {
		var peer, its, ratio, spread string
		if best, found := r.best(); found {
			ratios := own.ratiosTo(best, i)
			peer, its, ratio = best.name, figure(best.median(i)), fmt.Sprintf("%.2f", quantile(ratios, 0.5))
			if len(ratios) > 1 {
				spread = fmt.Sprintf("%.2f–%.2f", slices.Min(ratios), slices.Max(ratios))
			}
		}
		printRow(out, title, measure, figure(own.median(i)), peer, its, ratio, spread)
	}
}

func printHead(out io.Writer, cells ...string) {
	printRow(out, cells...)
	printRow(out, slices.Repeat([]string{"---"}, len(cells))...)
}

func printRow(out io.Writer, cells ...string) {
	fmt.Fprintf(out, "| %s |\n", strings.Join(cells, " | "))
}

// figure gives at least three digits.
func figure(value float64) string {
	switch {
	case value >= 100:
		return humanize.Comma(int64(math.Round(value)))
	case value >= 10:
		return fmt.Sprintf("%.1f", value)
	}
	return fmt.Sprintf("%.2f", value)
}
