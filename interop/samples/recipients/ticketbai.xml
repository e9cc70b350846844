<?xml version="1.0" encoding="UTF-8"?>
<T:TicketBai xmlns:T="urn:ticketbai:emision">
  <Factura><ImporteTotalFactura>100.00</ImporteTotalFactura></Factura>
</T:TicketBai>
