package fleet

import (
	"context"
	_ "embed" // the scripts
	"net/netip"
	"strconv"

	"github.com/redis/go-redis/v9"
)

// clusterProbes is the number of keys that are tried in a cluster, so that every primary of a usual one gets some.
const clusterProbes = 128

var (
	//go:embed call.lua
	callSource string
	//go:embed probe.lua
	probeSource string
	probeScript = newScript(probeSource)
)

func newScript(source string) *redis.Script { return redis.NewScript(callSource + source) }

// probe finds out whether Redis can do all that logins need, so that even an idle gateway knows.
func (f *Fleet) probe() error {
	_, err := f.try(context.Background(), backgroundSteps, func(ctx context.Context, s *server) (int64, error) {
		switch mode, err := s.mode(ctx); {
		case err != nil:
			return 0, err
		case mode == "sentinel":
			return 0, errIsSentinel
		case mode == "cluster":
			s = f.useCluster(s)
		}
		probes := 1
		if s.cluster {
			probes = clusterProbes
		}
		var calls []call
		for i := range probes {
			calls = append(calls, call{script: probeScript, key: slotsKey("\x00probe" + strconv.Itoa(i))})
		}
		return s.run(ctx, append(calls, backoffCall("asked", netip.IPv4Unspecified(), "")))
	})
	return err
}
