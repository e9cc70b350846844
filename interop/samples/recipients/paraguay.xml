<?xml version="1.0" encoding="UTF-8"?>
<rDE xmlns="http://ekuatia.set.gov.py/sifen/xsd">
  <dVerFor>150</dVerFor>
  <DE Id="0142"><gTotSub><dTotGralOpe>100.00</dTotGralOpe></gTotSub></DE>
  <gCamFuFD><dCarQR>https://example.com/qr</dCarQR></gCamFuFD>
</rDE>
