package main

import (
	"context"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/signal"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// A plan is what the flags ask for.
type plan struct {
	workloads []workload
	only      *regexp.Regexp
	baselines []string
	rounds    int
	scale     float64
	settle    time.Duration
	profiles  string // a folder
}

func main() {
	p, err := parsePlan(os.Args[1:])
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal kills
	os.Exit(peers.Suite(&console{work: func(t testing.TB) { p.run(ctx, t, os.Stdout) }}).Run())
}

func parsePlan(args []string) (p plan, err error) {
	var names []string
	for _, w := range workloads {
		names = append(names, w.name)
	}
	flags := flag.NewFlagSet("bench", flag.ExitOnError)
	chosen := flags.String("workloads", strings.Join(names, ","), "comma `list` of the workloads to run")
	only := flags.String("only", "", "run only the contenders whose names match this `regexp`")
	flags.Func("baseline", "`path` of another amqp-gw binary to run beside this one; may be repeated", func(path string) error {
		p.baselines = append(p.baselines, path)
		return nil
	})
	flags.IntVar(&p.rounds, "rounds", 5, "rounds of each workload; the slow and steady ones get a quarter")
	flags.Float64Var(&p.scale, "scale", 1, "multiplies the messages, logins and connections of a round")
	flags.DurationVar(&p.settle, "settle", 5*time.Second, "how long connections are idle before memory is read")
	flags.StringVar(&p.profiles, "profile", "", "write a CPU profile of each contender to this `folder`, with perf")
	if err := flags.Parse(args); err != nil {
		return p, err
	}
	if flags.NArg() > 0 || p.rounds < 1 || !(p.scale > 0) {
		return p, fmt.Errorf("it takes only flags, and -rounds and -scale must be positive; see -help")
	}
	for name := range strings.SplitSeq(*chosen, ",") {
		i := slices.Index(names, name)
		if i < 0 {
			return p, fmt.Errorf("there is no workload %q; choose from %s", name, strings.Join(names, ", "))
		}
		p.workloads = append(p.workloads, workloads[i])
	}
	p.only, err = regexp.Compile(*only)
	return p, err
}

func (p plan) run(ctx context.Context, t testing.TB, out io.Writer) {
	began, loadBefore := time.Now(), loadAverage(t)
	var results []result
	for _, w := range p.workloads {
		r := p.measure(ctx, t, w)
		r.printDetails(os.Stderr)
		results = append(results, r)
	}
	printTable(out, results)
	machine := []string{describeMachine(t)}
	if slices.ContainsFunc(results, result.hasProxy) {
		machine = append(machine, proxyVersions(t)...)
	}
	fmt.Fprintf(out, "%s.\nThe run took %v. The load average was %s before it and %s at its end.\n",
		strings.Join(machine, ", "), time.Since(began).Round(time.Second), loadBefore, loadAverage(t))
}

// measure gives each contender one trial a round, in an order that is shuffled, so that none always follows the same other.
func (p plan) measure(ctx context.Context, t testing.TB, w workload) result {
	contenders := slices.DeleteFunc(slices.Clone(w.contenders), func(c contender) bool { return !p.only.MatchString(c.name) })
	for _, own := range slices.Clone(contenders) {
		for _, path := range p.baselines {
			if other := own; own.gateway && !own.reference {
				build := "baseline " + filepath.Base(path)
				other.name, other.note, other.binary = own.name+", "+build, strings.TrimPrefix(own.note+", "+build, ", "), path
				contenders = append(contenders, other)
			}
		}
	}
	r := result{workload: w, rounds: p.rounds, rows: make([]row, len(contenders))}
	if w.steady {
		r.rounds = max(1, p.rounds/4)
	}
	order := rand.New(rand.NewPCG(1, 1))
	for round := range r.rounds {
		fmt.Fprintf(os.Stderr, "%s: round %d of %d\n", w.name, round+1, r.rounds)
		var trials []func(pause func())
		for _, i := range order.Perm(len(contenders)) {
			r.rows[i].contender = contenders[i]
			trials = append(trials, func(pause func()) {
				within(t, func(t testing.TB) {
					r.rows[i].samples = append(r.rows[i].samples, w.run(&trial{TB: t, plan: p, contender: contenders[i], transport: w.transport, workload: w.name, pause: pause}))
				})
			})
		}
		if takeTurns(ctx, trials) != nil {
			t.Fatal("interrupted")
		}
	}
	return r
}
