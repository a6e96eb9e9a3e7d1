package disk

import (
	"encoding/binary"
	"errors"
	"fmt"
)

const (
	magic         = "TERRACE"
	formatVersion = 1
	headerSize    = 16

	checkpointKind = 'C'
	indexKind      = 'I'
	blocksKind     = 'B'
	bucketsKind    = 'H'

	checkpointName    = "checkpoint"
	newCheckpointName = "checkpoint.new"
	indexPrefix       = "index-"
	blocksName        = "blocks"
	bucketsName       = "buckets"
	oldBucketsName    = "buckets.old"
)

var (
	le = binary.LittleEndian

	errDamaged = errors.New("damaged data")
	errNewer   = errors.New("written by a newer Terrace")
)

func appendHeader(dst []byte, kind byte) []byte {
	dst = append(append(dst, magic...), kind)
	return le.AppendUint32(le.AppendUint32(dst, formatVersion), formatVersion)
}

// checkHeader returns errNewer for a newer file of any kind, and errDamaged for anything else
// that is not a current file of this kind.
func checkHeader(data []byte, kind byte) error {
	if len(data) < headerSize || string(data[:len(magic)]) != magic {
		return errDamaged
	}
	switch version := le.Uint32(data[8:]); {
	case version != le.Uint32(data[12:]):
		return errDamaged
	case version > formatVersion:
		return fmt.Errorf("%w (format version %d; this one reads %d)", errNewer, version, formatVersion)
	case version < formatVersion || data[len(magic)] != kind:
		return errDamaged
	}
	return nil
}
