package memqueue

// Messages counts a queue's messages, unsettled ones too.
func (b *Broker) Messages(address string) int {
	b.mu.Lock()
	defer b.mu.Unlock()
	if q := b.queues[address]; q != nil {
		return q.Len()
	}
	return 0
}
