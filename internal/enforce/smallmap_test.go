package enforce

import (
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
)

func TestASmallMapBehavesAsAMap(t *testing.T) {
	const keys = 5
	random := rand.New(rand.NewPCG(1, 2))
	var got smallMap[int, int]
	want := map[int]int{}
	for step := 1; step <= 5000; step++ {
		if key := random.IntN(keys); random.IntN(2) == 0 {
			got.set(key, step)
			want[key] = step
		} else {
			got.remove(key)
			delete(want, key)
		}
		for key := range keys {
			if got.get(key) != want[key] {
				t.Fatalf("step %d: %+v has %d for %d, want %v", step, got, got.get(key), key, want)
			}
		}
		if !slices.Equal(slices.Sorted(got.all()), slices.Sorted(maps.Values(want))) || got.maxLen() < len(want) {
			t.Fatalf("step %d: %+v, want %v", step, got, want)
		}
	}
}
