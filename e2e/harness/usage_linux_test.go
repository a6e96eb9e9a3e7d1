package harness

import (
	"bufio"
	"os"
	"os/exec"
	"testing"
)

func TestAFamilysUsageIncludesItsChildren(t *testing.T) {
	parent := exec.Command("sh", "-c", `sh -c 'echo ready; read line'; true`)
	input, err := parent.StdinPipe()
	must(t, err)
	output, err := parent.StdoutPipe()
	must(t, err)
	must(t, parent.Start())
	_, err = bufio.NewReader(output).ReadString('\n')
	must(t, err)

	alone, err := usageOf(parent.Process.Pid)
	must(t, err)
	if family := FamilyUsage(parent.Process.Pid); alone.RSS < int64(os.Getpagesize()) || family.RSS <= alone.RSS {
		t.Errorf("the parent has %d bytes, and the family %d", alone.RSS, family.RSS)
	}
	must(t, input.Close())
	must(t, parent.Wait())
}
