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

// lowest returns the row with the lowest median among those that count.
func (r result) lowest(counts func(row) bool) (best row, found bool) {
	for _, candidate := range r.rows {
		if counts(candidate) && (!found || candidate.median(0) < best.median(0)) {
			best, found = candidate, true
		}
	}
	return best, found
}

// ratioTo compares round by round, which cancels what the machine's speed drifts.
func (r row) ratioTo(other row) float64 {
	ratios := r.column(0)
	for round := range ratios {
		ratios[round] /= other.samples[round][0]
	}
	return quantile(ratios, 0.5)
}

func isReference(r row) bool { return r.reference }

func (r result) print(out io.Writer) {
	fmt.Fprintf(out, "### %s\n\n", r.title)
	printHead(out, append([]string{fmt.Sprintf("`%s`, %d rounds", r.name, r.rounds), r.columns[0], "Range", "Ratio"}, r.columns[1:]...)...)
	for _, row := range r.rows {
		ratio := ""
		if best, found := r.lowest(isReference); found {
			ratio = fmt.Sprintf("%.2f", row.ratioTo(best))
		}
		cells := []string{row.name, figure(row.median(0)), figure(slices.Min(row.column(0))) + "–" + figure(slices.Max(row.column(0))), ratio}
		for i := 1; i < len(r.columns); i++ {
			cells = append(cells, figure(row.median(i)))
		}
		printRow(out, cells...)
	}
	fmt.Fprintln(out)
}

func printTargets(out io.Writer, results []result) {
	fmt.Fprint(out, "### Targets\n\n")
	printHead(out, "Workload", "Of", "To", "Ratio", "Target", "Met")
	for _, r := range results {
		for _, own := range r.rows {
			counts := isReference
			if own.over != "" {
				counts = func(other row) bool { return other.name == own.over }
			}
			if other, found := r.lowest(counts); found && own.target > 0 {
				ratio, met := math.Round(100*own.ratioTo(other))/100, "yes"
				if ratio > own.target {
					met = "**no**"
				}
				printRow(out, r.title, own.name, other.name, fmt.Sprintf("%.2f", ratio), fmt.Sprintf("%.2f", own.target), met)
			}
		}
	}
	fmt.Fprintln(out)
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
	case math.IsNaN(value):
		return ""
	case value >= 100:
		return humanize.Comma(int64(math.Round(value)))
	case value >= 10:
		return fmt.Sprintf("%.1f", value)
	}
	return fmt.Sprintf("%.2f", value)
}
