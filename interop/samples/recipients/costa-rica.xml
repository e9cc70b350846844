<?xml version="1.0" encoding="UTF-8"?>
<FacturaElectronica xmlns="https://cdn.comprobanteselectronicos.go.cr/xml-schemas/v4.4/facturaElectronica">
  <ResumenFactura><TotalComprobante>100.00</TotalComprobante></ResumenFactura>
</FacturaElectronica>
