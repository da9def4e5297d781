package bpf

func (d *Datapath) SocketSlots() uint32 { return d.objects.Sockets.MaxEntries() }
