package wire

// Options of the Hop-by-Hop and Destination Options headers (RFC 8200 §4.2).
const (
	optionPad1 = 0
	optionPadN = 1

	optionRouterAlert = 5 // RFC 2711

	optionActionShift = 6
	actionSkip        = 0b00
	actionDiscard     = 0b01
)

// OptionsStatus says whether a packet may go on after its options were read.
type OptionsStatus uint8

const (
	OptionsOK        OptionsStatus = iota
	OptionsMalformed               // an option overruns the header, or the RPI is short or repeated
	OptionsDiscard                 // an unknown option asks for a silent drop
	OptionsReport                  // an unknown option asks for a Parameter Problem
)

// ScanOptions reads a whole options header. With OptionsOK, at is the offset of
// its RPL Option, or 0 if it has none. Otherwise at is that of the fault.
func ScanOptions(header []byte) (at int, status OptionsStatus) {
	for i := 2; i < len(header); {
		optionType := header[i]
		if optionType == optionPad1 {
			i++
			continue
		}
		if i+2 > len(header) || i+2+int(header[i+1]) > len(header) {
			return i, OptionsMalformed
		}
		switch action := optionType >> optionActionShift; {
		case isRPLOption(optionType):
			if at != 0 || header[i+1] < rpiDataLen {
				return i, OptionsMalformed
			}
			at = i
		case action == actionDiscard:
			return i, OptionsDiscard
		case action != actionSkip:
			return i, OptionsReport
		}
		i += 2 + int(header[i+1])
	}
	return at, OptionsOK
}

// HasRouterAlert reports whether an options header has that option. ScanOptions must
// have passed the header.
func HasRouterAlert(header []byte) bool {
	for i := 2; i < len(header); i++ {
		if header[i] == optionRouterAlert {
			return true
		}
		if header[i] != optionPad1 {
			i += 1 + int(header[i+1])
		}
	}
	return false
}

// OptionAt returns the RPL Option that ScanOptions found.
func OptionAt(header []byte, at int) RPLOption { return RPLOption(header[at : at+2+int(header[at+1])]) }

// PutPadding fills b, of at most 257 bytes, with one Pad1 or PadN option.
func PutPadding(b []byte) {
	clear(b)
	if len(b) > 1 {
		b[0], b[1] = optionPadN, byte(len(b)-2)
	}
}
