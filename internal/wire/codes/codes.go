// Package codes names the control codes and attributes that the driver and its clients share.
package codes

// Control is a code for SCardControl.
type Control uint32

const controlBase Control = 0x42000000

// Control codes, in pcsc-lite's form.
const (
	EscapeLibccid  = controlBase + 1
	SAMState       = controlBase + 2075
	EscapePrefixed = controlBase + 2079
	FeatureList    = controlBase + 3400
	Escape         = controlBase + 3500
	Recording      = controlBase + 3777 // goifd's own: the flight recorder, as the text of traces

	// PC/SC part 10 features: featureBase plus the feature's tag.
	featureBase   = controlBase + 0x330000
	VerifyPIN     = featureBase + 0x06
	ModifyPIN     = featureBase + 0x07
	PINProperties = featureBase + 0x0A
	TLVProperties = featureBase + 0x12
)

// Native turns Windows' form of a code, which RDP clients pass on, into pcsc-lite's.
func (c Control) Native() Control {
	const smartCardDevice = 0x31
	if c>>16 == smartCardDevice && c&0xC003 == 0 {
		return controlBase + c&0xFFFF>>2
	}
	return c
}

// Attribute is a tag for SCardGetAttrib.
type Attribute uint32

// Attributes of PC/SC part 3.
const (
	VendorName         Attribute = 0x010100
	VendorIFDType      Attribute = 0x010101
	VendorIFDVersion   Attribute = 0x010102
	VendorIFDSerialNo  Attribute = 0x010103
	ChannelID          Attribute = 0x020110
	ProtocolTypes      Attribute = 0x030120
	DefaultClock       Attribute = 0x030121
	MaxClock           Attribute = 0x030122
	DefaultDataRate    Attribute = 0x030123
	MaxDataRate        Attribute = 0x030124
	MaxIFSD            Attribute = 0x030125
	MaxInput           Attribute = 0x07A007
	CurrentProtocol    Attribute = 0x080201
	ICCPresence        Attribute = 0x090300
	ICCInterfaceStatus Attribute = 0x090301
	ATRString          Attribute = 0x090303
)

// goifd's own attributes, in the vendor-defined class. All but Battery are text with no NUL.
const (
	Driver   Attribute = 0x07B000 // always "goifd"
	Model    Attribute = 0x07B001 // the readers table's key; empty for an unknown reader
	SlotRole Attribute = 0x07B002 // "contact", "contactless", "sam" or "controller"
	Identity Attribute = 0x07B003 // the same across replugs, and a key of the settings file
	Device   Attribute = 0x07B004 // the device string that pcscd gave
	Battery  Attribute = 0x07B005 // one byte, as the reader reports it
)
