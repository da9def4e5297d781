package bpf

import (
	"testing"

	"github.com/cilium/ebpf/asm"
)

// Linux 6.1's verifier has two rules that later ones have relaxed. These tests hold the
// programs to them on any kernel.

// functions returns the instructions of each function in the object.
func functions(t *testing.T) map[string]asm.Instructions {
	spec, err := loadXdp()
	if err != nil {
		t.Fatal(err)
	}
	all := map[string]asm.Instructions{}
	for _, program := range spec.Programs {
		var name string
		for _, ins := range program.Instructions {
			if ins.Symbol() != "" {
				name, all[ins.Symbol()] = ins.Symbol(), nil
			}
			// A wide instruction takes two places in a jump's offset.
			if all[name] = append(all[name], ins); ins.OpCode.IsDWordLoad() {
				all[name] = append(all[name], asm.Instruction{})
			}
		}
	}
	return all
}

func TestStackFitsWhenFramesAreRoundedTo32Bytes(t *testing.T) {
	all := functions(t)
	var deepest func(name string) (int, []string)
	deepest = func(name string) (int, []string) {
		frame, below, chain := 1, 0, []string(nil)
		for i, ins := range all[name] {
			switch class := ins.OpCode.Class(); {
			case ins.IsFunctionCall():
				if n, calls := deepest(ins.Reference()); n > below {
					below, chain = n, calls
				}
			case class.IsStore() && ins.Dst == asm.RFP:
				frame = max(frame, -int(ins.Offset))
			case i > 0 && all[name][i-1].Src == asm.RFP && ins.OpCode.ALUOp() == asm.Add:
				frame = max(frame, -int(ins.Constant))
			}
		}
		return (frame+31)&^31 + below, append([]string{name}, chain...)
	}
	for name := range all {
		if n, chain := deepest(name); n > 512 {
			t.Errorf("%v take %d bytes", chain, n)
		}
	}
}

func TestEveryLoopIsClosedByAJump(t *testing.T) {
	for name, code := range functions(t) {
		const open, done = 1, 2
		state := make([]int, len(code))
		var visit func(at int)
		visit = func(at int) {
			state[at] = open
			next, op := []int{at + 1}, code[at].OpCode.JumpOp()
			switch target := at + 1 + int(code[at].Offset); op {
			case asm.Exit:
				next = nil
			case asm.Ja:
				next = []int{target}
			case asm.InvalidJumpOp, asm.Call:
				if state[at+1] == open {
					t.Errorf("%s: instruction %d falls into the head of its loop", name, at)
				}
			default:
				next = append(next, target)
			}
			for _, to := range next {
				if state[to] == 0 {
					visit(to)
				}
			}
			state[at] = done
		}
		visit(0)
	}
}
