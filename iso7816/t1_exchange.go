package iso7816

import (
	"errors"
	"fmt"
)

// t1Exchange is one command and its response under T=1.
type t1Exchange struct {
	*BlockProtocol
	command   []byte // what follows piece
	piece     block  // the last I-block sent; it has no inf if a PIN pad made it
	receiving bool   // the card has acknowledged the whole command
	aborted   bool   // the card has aborted a chain, and may still answer
	response  []byte
	n         int
	done      bool
}

func (x *t1Exchange) nextPiece() {
	n := min(len(x.command), x.ifsc, x.maxINF)
	x.piece = block{pcb(0).with(iSequence, x.ns).with(iMore, n < len(x.command)), x.command[:n]}
	x.command = x.command[n:]
}

// run goes on from what the line returned for the first block.
func (x *t1Exchange) run(raw []byte, lineErr error) (int, error) {
	x.outOfStep = true
	for {
		b, fault, err := x.judge(raw, lineErr)
		if err != nil {
			return 0, err
		}
		next, err := x.answer(b, fault)
		switch {
		case err != nil:
			return 0, x.giveUp(err)
		case x.done:
			x.outOfStep = false
			return x.n, nil
		case x.faults > maxRetries:
			return 0, x.giveUp(ErrGaveUp)
		}
		var wtx byte
		if next.pcb == sWTX|sResponse {
			wtx = next.inf[0]
		}
		raw, lineErr = x.send(next, wtx)
	}
}

// answer returns the block that follows the card's.
func (x *t1Exchange) answer(b block, fault pcb) (block, error) {
	chaining := x.piece.pcb&iMore != 0 && !x.aborted
	switch {
	case fault != 0:
		return x.askAgain(fault), nil
	case b.pcb.isI() && !chaining && b.pcb.sequence() == x.nr:
		return x.accept(b)
	case b.pcb.isR() && x.aborted: // it hands back the right to send, with no answer
		return block{}, errAborted
	case b.pcb.isR() && len(b.inf) == 0 && !x.receiving && b.pcb.sequence() == x.ns:
		if x.piece.inf == nil {
			return block{}, errPINAgain
		}
		x.faults++
		return x.piece, nil
	case b.pcb.isR() && len(b.inf) == 0 && chaining:
		x.ns, x.faults = !x.ns, 0
		x.nextPiece()
		return x.piece, nil
	case b.pcb == sWTX && len(b.inf) == 1:
		x.faults = 0 // the card is at work; the line's deadline bounds this
		return block{sWTX | sResponse, b.inf}, nil
	case b.pcb == sIFS && len(b.inf) == 1 && b.inf[0] != 0 && b.inf[0] <= maxIFS:
		x.ifsc = int(b.inf[0])
		x.faults++
		return block{sIFS | sResponse, b.inf}, nil
	case b.pcb == sAbort && len(b.inf) == 0:
		x.aborted, x.n = true, 0 // rule 9: what the chain has carried is void
		x.faults++
		return block{pcb: sAbort | sResponse}, nil
	}
	return x.askAgain(rOtherError), nil
}

func (x *t1Exchange) askAgain(fault pcb) block {
	x.faults++
	return block{pcb: rBlock.with(rSequence, x.nr) | fault}
}

// accept takes a piece of the response.
func (x *t1Exchange) accept(b block) (block, error) {
	if !x.receiving {
		x.receiving, x.ns = true, !x.ns
	}
	x.nr, x.done = !x.nr, b.pcb&iMore == 0
	if len(b.inf) > len(x.response)-x.n {
		return block{}, ErrOverflow
	}
	x.n += copy(x.response[x.n:], b.inf)
	if x.faults++; len(b.inf) > 0 {
		x.faults = 0
	}
	return block{pcb: rBlock.with(rSequence, x.nr)}, nil
}

// giveUp ends a chain that is under way and leaves the card ready for another command. The command
// itself is over: resynchronising makes the card forget whether it ran.
func (x *t1Exchange) giveUp(cause error) error {
	var err error
	switch {
	case x.done:
		x.outOfStep = false
		return cause
	case errors.Is(cause, ErrOverflow):
		_, _, err = x.judge(x.send(block{pcb: sAbort}, 0))
	}
	if err == nil {
		x.faults = maxRetries
		err = x.resynchronise()
	}
	if err != nil {
		return fmt.Errorf("%w; %w", cause, err)
	}
	return cause
}
