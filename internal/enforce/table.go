package enforce

import "iter"

// A table is a map that needs no memory of its own for the first two entries, which is all that
// most connections have of sessions and most sessions of links. V's zero value stands for none.
type table[K, V comparable] struct {
	keys   [2]K
	values [2]V
	more   map[K]V
}

// place returns the index of key among the first entries, or -1.
func (t *table[K, V]) place(key K) int {
	var none V
	for i := range t.keys {
		if t.values[i] != none && t.keys[i] == key {
			return i
		}
	}
	return -1
}

func (t *table[K, V]) get(key K) V {
	if i := t.place(key); i >= 0 {
		return t.values[i]
	}
	return t.more[key]
}

func (t *table[K, V]) set(key K, value V) {
	t.remove(key)
	var none V
	for i := range t.keys {
		if t.values[i] == none {
			t.keys[i], t.values[i] = key, value
			return
		}
	}
	if t.more == nil {
		t.more = map[K]V{}
	}
	t.more[key] = value
}

func (t *table[K, V]) remove(key K) {
	if i := t.place(key); i >= 0 {
		clear(t.keys[i : i+1])
		clear(t.values[i : i+1])
	}
	delete(t.more, key)
}

// most returns a number that the entries do not exceed.
func (t *table[K, V]) most() int { return len(t.keys) + len(t.more) }

func (t *table[K, V]) all() iter.Seq[V] {
	return func(yield func(V) bool) {
		var none V
		for _, value := range t.values {
			if value != none && !yield(value) {
				return
			}
		}
		for _, value := range t.more {
			if !yield(value) {
				return
			}
		}
	}
}
