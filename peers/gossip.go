package peers

import (
	"math"
	"slices"
	"sync"
)

const (
	// maxRumours bounds the gossip queue. Past it the oldest goes.
	maxRumours = 256
	// retransmitMult × log10 of the cluster's size is how often a message is passed on.
	retransmitMult = 3
)

// gossipQueue holds messages until each has gone out a few times. It takes the
// place of memberlist's queue, which is unbounded, keeps for ever what fits no
// packet, and can overwrite one message with another of equal length.
type gossipQueue struct {
	mu      sync.Mutex
	rumours []rumour
}

type rumour struct {
	msg   []byte
	sends int
}

func (q *gossipQueue) add(msg []byte, members int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.rumours) == maxRumours {
		q.rumours[0] = rumour{}
		q.rumours = q.rumours[1:]
	}
	q.rumours = append(q.rumours, rumour{msg, retransmitMult * int(math.Ceil(math.Log10(float64(members+1))))})
}

// take returns as many framed messages as fit in room, newest first: the old
// ones have most likely arrived by another way.
func (q *gossipQueue) take(room int) (messages []byte) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for i, r := range slices.Backward(q.rumours) {
		if len(messages)+messageOverhead+len(r.msg) <= room {
			messages = appendMessage(messages, r.msg)
			q.rumours[i].sends--
		}
	}
	q.rumours = slices.DeleteFunc(q.rumours, func(r rumour) bool { return r.sends <= 0 })
	return messages
}
