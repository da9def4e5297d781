package testdata

func TestInTestdata() {}
