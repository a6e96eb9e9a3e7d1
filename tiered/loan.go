package tiered

import (
	"sync"

	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/vfs"
)

// Read buffers are pooled by size, in steps. A larger one, which takes a very long head, is not.
const (
	loanStep    = 2 * vfs.DirectAlignment
	loanClasses = (object.ChunkSize + 64*kib) / loanStep
)

var loans [loanClasses + 1]sync.Pool

// loan is an aligned buffer for one disk read. It implements object.Loan.
type loan struct{ bytes []byte }

func borrow(n int) *loan {
	class := max((n+loanStep-1)/loanStep, 1)
	if class <= loanClasses {
		if l, ok := loans[class].Get().(*loan); ok {
			return l
		}
	}
	return &loan{vfs.Aligned(class * loanStep)}
}

func (l *loan) Return() {
	if class := len(l.bytes) / loanStep; class <= loanClasses {
		loans[class].Put(l)
	}
}
