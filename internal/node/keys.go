package node

import (
	"time"

	"go.uber.org/zap"
)

// defaultResealPatience is how long a reload waits for data_dir to follow a change of keys.
const defaultResealPatience = 5 * time.Second

// rotateKeys puts the keys to use at once. The files follow on a goroutine of their own,
// so that a hung disk holds up neither this reload, nor the next, nor a drain.
func (n *Node) rotateKeys(keys [][]byte) {
	if err := n.ring.SetKeys(keys); err != nil {
		n.log.Error("encryption.keys were not applied", zap.Error(err))
		return
	}
	if n.pool != nil {
		n.pool.Reseal()
	}
	resealed := make(chan struct{})
	n.resealed = resealed
	go func() {
		defer close(resealed)
		n.store.Reseal()
		if err := n.ledger.Reseal(); err != nil {
			n.log.Error("the ledger is still under the old key; keep that in encryption.keys and reload again", zap.Error(err))
		}
	}()
	select {
	case <-resealed:
	case <-time.After(n.resealPatience):
		n.log.Error("data_dir has not answered, so it is still under the old encryption.keys; it follows when it can")
	}
}

func (n *Node) isResealing() bool {
	select {
	case <-n.resealed:
		return false
	default:
		return n.resealed != nil
	}
}

// awaitReseal keeps the store and the ledger from being closed while their files are replaced.
func (n *Node) awaitReseal() {
	if n.resealed != nil {
		<-n.resealed
	}
}
