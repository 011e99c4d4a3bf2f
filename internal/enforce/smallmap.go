package enforce

import "iter"

// A smallMap is a map that allocates nothing for its first two entries. Most connections have no
// more sessions than that, and most sessions no more links, while a Go map takes room for eight.
// The zero value of V means that there is no entry.
type smallMap[K, V comparable] struct {
	keys   [2]K
	values [2]V
	more   map[K]V
}

// index returns the index of key among the first entries, or -1.
func (m *smallMap[K, V]) index(key K) int {
	var none V
	for i := range m.keys {
		if m.values[i] != none && m.keys[i] == key {
			return i
		}
	}
	return -1
}

func (m *smallMap[K, V]) get(key K) V {
	if i := m.index(key); i >= 0 {
		return m.values[i]
	}
	return m.more[key]
}

func (m *smallMap[K, V]) set(key K, value V) {
	m.remove(key)
	var none V
	for i := range m.keys {
		if m.values[i] == none {
			m.keys[i], m.values[i] = key, value
			return
		}
	}
	if m.more == nil {
		m.more = map[K]V{}
	}
	m.more[key] = value
}

func (m *smallMap[K, V]) remove(key K) {
	if i := m.index(key); i >= 0 {
		clear(m.keys[i : i+1])
		clear(m.values[i : i+1])
	}
	delete(m.more, key)
}

// maxLen returns an upper bound on the number of entries.
func (m *smallMap[K, V]) maxLen() int { return len(m.keys) + len(m.more) }

func (m *smallMap[K, V]) all() iter.Seq[V] {
	return func(yield func(V) bool) {
		var none V
		for _, value := range m.values {
			if value != none && !yield(value) {
				return
			}
		}
		for _, value := range m.more {
			if !yield(value) {
				return
			}
		}
	}
}
