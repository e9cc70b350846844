<?xml version="1.0" encoding="UTF-8"?>
<f:EvidentirajERacunZahtjev xmlns:f="http://www.porezna-uprava.gov.hr/fin/2024/types/eFiskalizacija" f:id="r0142">
  <f:ERacun><f:iznosKojiDospijevaZaPlacanje>100.00</f:iznosKojiDospijevaZaPlacanje></f:ERacun>
</f:EvidentirajERacunZahtjev>
