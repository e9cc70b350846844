<?xml version="1.0" encoding="UTF-8"?>
<ECF>
  <Encabezado><Totales><MontoTotal>100.00</MontoTotal></Totales></Encabezado>
</ECF>
